"""Typed failures. Each is raised on every rank alike, and carries the exit status of `brpa`."""

from collections.abc import Iterable
from difflib import get_close_matches


class BrpaError(Exception):
    """A failure whose message names the cause. Any other exception is a bug."""

    exit_status = 1


class InputError(BrpaError, ValueError):
    """The input or an option is wrong, or asks for more than the program or machine can do."""

    exit_status = 2


class SolutionError(BrpaError, RuntimeError):
    """The input is valid, but there is no energy that can be trusted."""

    exit_status = 3


class NoGapError(SolutionError):
    """The highest occupied level reaches the lowest empty one."""


class InstabilityError(SolutionError):
    """The RPA equations have no stabilising solution on these orbitals."""


class ConvergenceError(SolutionError):
    """An iteration did not converge, fallbacks included."""


class AccuracyError(SolutionError):
    """The requested `tol` is out of reach for this system."""


class StorageError(BrpaError, OSError):
    """A file could not be written. What it held before is intact."""


class Interrupted(BrpaError):
    """A signal or a time limit stopped the run early."""

    exit_status = 75


def unknown_choice(kind: str, value: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = list(choices)
    nearest = get_close_matches(str(value).lower(), names, n=1)
    hint = f"did you mean '{nearest[0]}'? Valid" if nearest else "valid"
    return InputError(f"unknown {kind} {value!r}; {hint}: {', '.join(names)}")
