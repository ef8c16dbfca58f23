"""MP2, RPA+SOSEX and Brueckner RPA correlation energies in cubic time, under MPI.

The names in `__all__` here and in `models`, `models.h2`, `pyscf` and `ase` are public and will
keep working. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brpa_mpi.errors import (
    AccuracyError,
    BrpaError,
    ConvergenceError,
    InputError,
    InstabilityError,
    NoGapError,
    SolutionError,
    StorageError,
)
from brpa_mpi.version import __version__

if TYPE_CHECKING:
    from brpa_mpi.api import load, solve
    from brpa_mpi.hamiltonian.factorised import FactorisedHamiltonian
    from brpa_mpi.hamiltonian.grid import GridHamiltonian
    from brpa_mpi.result import Result

__all__ = [
    "AccuracyError",
    "BrpaError",
    "ConvergenceError",
    "FactorisedHamiltonian",
    "GridHamiltonian",
    "InputError",
    "InstabilityError",
    "NoGapError",
    "Result",
    "SolutionError",
    "StorageError",
    "__version__",
    "load",
    "solve",
]

# Loaded on first use, so that the command can catch signals before the slow imports.
_LAZY = {
    "FactorisedHamiltonian": "hamiltonian.factorised",
    "GridHamiltonian": "hamiltonian.grid",
    "Result": "result",
    "load": "api",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
