"""Fit BLAS, OpenMP and FFTW threads to the ranks on a node."""

import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be limited
from threadpoolctl import ThreadpoolController

from brpa_mpi.parallel.team import Team

_USER_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def cores_per_rank(team: Team) -> int:
    """This rank's fair share of the cores that the node's ranks may run on. Collective."""
    if hasattr(os, "sched_getaffinity"):
        mine = os.sched_getaffinity(0)
    else:
        mine = set(range(os.cpu_count() or 1))
    on_node = set().union(*team.gather_on_node(mine))
    return max(1, min(len(mine), len(on_node) // team.node_size))


@contextmanager
def fitted_threads(team: Team) -> Iterator[int]:
    """Lower the thread pools to a fair share, unless the user set them. Yields the count."""
    share = cores_per_rank(team)
    pools = ThreadpoolController()
    # PySCF brings a BLAS that is always serial, so the widest pool is the one that counts.
    threads = max([pool["num_threads"] for pool in pools.select(user_api="blas").info()] or [share])
    if any(os.environ.get(name) for name in _USER_SETTINGS):
        yield threads
        return
    with pools.limit(limits=min(threads, share)):
        yield min(threads, share)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_lapack() -> AbstractContextManager[object]:
    """LAPACK rounds differently with threads, and their number follows from that of the ranks."""
    return _blas().limit(limits=1)
