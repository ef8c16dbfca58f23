"""The MPI library, and the launcher that started this process."""

import functools
import os
from typing import Any

from brpa_mpi.errors import InputError

_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


@functools.cache
def mpi() -> Any:
    """mpi4py's MPI module, or None where it finds no library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def library_version() -> str | None:
    """One line that names the MPI library, or None without one."""
    if mpi() is None:
        return None
    return " ".join(mpi().Get_library_version().strip("\0").splitlines()[0].split())


def launcher_size() -> int:
    """How many processes the launcher says it started, whether or not MPI joined them."""
    sizes = (os.environ.get(name, "") for name in _LAUNCHER_SIZES)
    return max([int(size) for size in sizes if size.isdigit()], default=1)


def require_joined(ranks: int) -> None:
    """A launcher of another MPI starts separate one-rank jobs, which would all write one file."""
    started = launcher_size()
    if ranks == 1 and started > 1:
        raise InputError(
            f"the launcher started {started} processes, but MPI did not join them "
            f"({library_version() or 'no MPI library'}). Use the mpiexec that belongs to this "
            "library; with srun, add --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI"
        )
