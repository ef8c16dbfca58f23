"""The options of a calculation, checked when they are made."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from brpa_mpi.correlation.algorithms import PAPER, PRODUCTION
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.scf.methods import METHODS

ALGORITHMS = ("auto", *PRODUCTION, *PAPER)
LOOSEST_TOL, TIGHTEST_TOL = 1e-4, 1e-9


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `solve` for what each means."""

    method: str = "brpa"
    algorithm: str = "auto"
    tol: float = 1e-7
    unrestricted: bool | None = None
    frozen: int | tuple[int, ...] = 0
    max_cycle: int = 100
    verify: bool = False
    singles: bool = False

    def __post_init__(self) -> None:
        for kind, choices in (("method", METHODS), ("algorithm", ALGORITHMS)):
            value = getattr(self, kind)
            if not isinstance(value, str) or value.lower() not in choices:
                raise unknown_choice(kind, value, choices)
            object.__setattr__(self, kind, value.lower())
        # The slack admits 1e-9 as floating-point arithmetic produces it.
        if not isinstance(self.tol, Real) or not 0.999 * TIGHTEST_TOL <= self.tol <= LOOSEST_TOL:
            raise InputError(
                f"tol must lie between {TIGHTEST_TOL:g} and {LOOSEST_TOL:g}, not {self.tol!r}"
            )
        if self.unrestricted not in (None, True, False):
            raise InputError(f"unrestricted must be true, false or unset: {self.unrestricted!r}")
        if not _is_count(self.max_cycle) or self.max_cycle < 1:
            raise InputError(f"max_cycle must be a positive whole number, not {self.max_cycle!r}")
        if self.verify and METHODS[self.method].amplitudes not in ("ring", "adiabatic"):
            raise InputError(f"verify checks the direct RPA energy, which {self.method} lacks")
        method = METHODS[self.method]
        if self.singles and (method.external or method.self_energy != "none"):
            raise InputError(f"singles are for methods on fixed orbitals; {self.method} needs none")
        object.__setattr__(self, "singles", bool(self.singles or method.singles))
        object.__setattr__(self, "frozen", _checked_frozen(self.frozen))


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _checked_frozen(frozen: object) -> int | tuple[int, ...]:
    if frozen is None:
        return 0
    if isinstance(frozen, Integral) and _is_count(frozen):
        return int(frozen)
    if isinstance(frozen, list | tuple | range | np.ndarray) and all(map(_is_count, frozen)):
        return tuple(sorted({int(index) for index in frozen}))
    raise InputError(f"frozen must be a count or a list of orbital indices from 0, not {frozen!r}")
