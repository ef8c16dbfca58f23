"""The MPI library, and the launcher that started this process."""

import functools
import os
import re
from typing import Any

from brpa_mpi.errors import InputError

_INTERACTIVE_STEP = "4294967290"  # Slurm's number for the shell that salloc starts
# MPICH, Open MPI, MVAPICH and Cray's PALS say how many processes they started on this node.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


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


def _largest(*names: str) -> int:
    """The largest count among these environment variables, or 0."""
    values = (os.environ.get(name, "") for name in names)
    return max([int(value) for value in values if value.isdigit()], default=0)


def _in_slurm_shell() -> bool:
    """The shell of salloc or `srun --pty` is one task, whatever count its step was given."""
    if os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    # The tasks of an srun that is typed into that shell inherit the port, but not the terminal.
    return "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))


def started_by_hydra() -> bool:
    """Hydra is the mpiexec of MPICH, and of the libraries that derive from it."""
    return "MPI_LOCALNRANKS" in os.environ


def launcher_size() -> int:
    """How many processes the launcher says it started, whether or not MPI joined them."""
    by_slurm = 0 if _in_slurm_shell() else _largest("SLURM_STEP_NUM_TASKS")
    return max(1, by_slurm, _largest("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))


def processes_on_node() -> int:
    """How many the launcher started on this node, in any team; 1 if it does not say."""
    if count := _largest(*_LOCAL_SIZES):
        return count
    listing = "" if _in_slurm_shell() else os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listing)  # such as 32(x3),16
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = _largest("SLURM_NODEID")
    return counts[node] if node < len(counts) else 1


def require_joined(ranks: int) -> None:
    """A launcher of another MPI starts separate one-rank jobs, which would all write one file."""
    started = launcher_size()
    if ranks == 1 and started > 1 and not _largest("BRPA_SEPARATE_JOBS"):
        raise InputError(
            f"the launcher started {started} processes, but MPI did not join them "
            f"({library_version() or 'no MPI library'}). Use the mpiexec that belongs to this "
            "library; with srun, add --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI. "
            "If this process is meant to run by itself, set BRPA_SEPARATE_JOBS=1"
        )
