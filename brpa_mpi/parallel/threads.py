"""Fit BLAS, OpenMP and FFTW threads to the ranks on a node."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be limited
from threadpoolctl import ThreadpoolController

from brpa_mpi.parallel.launcher import processes_on_node
from brpa_mpi.parallel.resources import cpu_quota
from brpa_mpi.parallel.team import Team

# What each kind of thread pool reads, besides OMP_NUM_THREADS. It ignores the others' variables.
_OWN_SETTINGS = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
    "flexiblas": ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
}


def _allowed_cores(process: int = 0) -> set[int]:
    """Those that a process is bound to, by default this one; all of them where none is known."""
    with suppress(AttributeError, OSError):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


def _team_cores(team: Team) -> tuple[set[int], int]:
    """The cores that the team's ranks on this node may run on, and how many are theirs to use."""
    cores = set().union(*team.gather_on_node(_allowed_cores()))
    # Ranks outside the team cannot be asked, but the launcher may run wherever they do.
    processes = max(processes_on_node(), team.node_size)
    for_all = min(len(cores | _allowed_cores(os.getppid())), cpu_quota())
    return cores, max(1, min(len(cores), int(for_all * team.node_size / processes)))


def cores_per_rank(team: Team) -> int:
    """This rank's fair share of the cores that the node's ranks may run on. Collective."""
    return max(1, min(len(_allowed_cores()), _team_cores(team)[1] // team.node_size))


def _set_by_user(kind: str) -> bool:
    return any(os.environ.get(name) for name in ("OMP_NUM_THREADS", *_OWN_SETTINGS.get(kind, ())))


def _blas_threads(pools: ThreadpoolController) -> int:
    """PySCF brings a BLAS that is always serial, so the widest pool is the one that counts."""
    return max([pool["num_threads"] for pool in pools.select(user_api="blas").info()], default=0)


@contextmanager
def fitted_threads(team: Team) -> Iterator[int]:
    """Lower each thread pool to a fair share, unless the user set it. Yields BLAS's count."""
    share, pools = cores_per_rank(team), ThreadpoolController()
    with ExitStack() as limits:
        for pool in pools.info():
            if pool["num_threads"] > share and not _set_by_user(pool["internal_api"]):
                limits.enter_context(pools.select(filepath=pool["filepath"]).limit(limits=share))
        yield _blas_threads(pools) or share


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_lapack() -> AbstractContextManager[object]:
    """LAPACK rounds differently with threads, and their number follows from that of the ranks."""
    return _blas().limit(limits=1)


@contextmanager
def pooled_cores(team: Team, working: bool) -> Iterator[None]:
    """The ranks that are `working` take over the cores of their node's others. Collective.

    The others sleep at the end of the block. A worker gets the threads that they would have used,
    even if it is bound to one core or was started with OMP_NUM_THREADS=1.
    """
    cores, usable = _team_cores(team)
    workers, threads = map(
        sum, zip(*team.gather_on_node((working, _blas_threads(_blas()))), strict=True)
    )
    with ExitStack() as borrowed:
        if working and workers < team.node_size:
            borrowed.enter_context(_bound_to(cores))
            usable = min(usable, threads, len(_allowed_cores()))  # a cpuset may forbid the move
            borrowed.enter_context(_blas().limit(limits=max(1, usable // workers)))
        yield
    team.barrier(sleeping=True)


@contextmanager
def _bound_to(cores: set[int]) -> Iterator[None]:
    """Linux binds each thread separately, and BLAS's threads may exist already."""

    def bind(target: set[int]) -> None:
        for thread in Path("/proc/self/task").glob("*"):
            with suppress(OSError):
                os.sched_setaffinity(int(thread.name), target)

    if (before := _allowed_cores()) == cores:
        yield
        return
    bind(cores)
    try:
        yield
    finally:
        bind(before)
