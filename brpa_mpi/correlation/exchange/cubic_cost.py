"""The time and memory of the cubic exchange."""

import math

from brpa_mpi.correlation.exchange.hypercontraction import core_bytes
from brpa_mpi.correlation.exchange.tiles import TILE_COLUMNS, TILE_ROWS
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.locality import CLUSTER_SITES
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload

# What a tile with no pair left takes of the time of a full one: its core and its bounds.
TIME_OF_SKIPPED = 0.15
_LOADING = 600 * MILLISECOND  # of numba, and of the compiled loops from its cache
_EVALUATIONS_IN_SCF = 3


def cubic_cost(work: Workload, itemsize: int) -> Cost:
    n, times, channels, sigma = work.size, work.times, len(work.counts), work.request.sigma
    core = (1.2 + 200 / n) * work.nodes**2 * n**3 * work.screened * itemsize / 8
    if work.diagonal:
        per_block = 2.0 * work.blas_slowdown
    else:
        kernel = work.hamiltonian.kernel.within(3 * math.exp(-work.digits))
        per_block = 0.8 * kernel.cost + 48 if sigma else 0.48 * kernel.cost + 20
        per_block *= itemsize / 8
    blocks = times**2 if work.screened or work.diagonal else times
    singles = 4 * times**2 * sigma * itemsize / 8
    loop = channels * (blocks * per_block + singles + 5 * times) * n**3 * (1 + 16 / n)
    tables = channels * (2.0 + sigma) * itemsize * times * n**2
    arrays = core_bytes(work, itemsize) + Cost(
        shared_bytes=tables,
        split_bytes=48.0 * n**2 * sigma,
        private_bytes=channels * 7.0 * itemsize * times * (TILE_ROWS + TILE_COLUMNS) * n,
        region_bytes=16.0 * (channels * times + 2) * n**2 * sigma,  # F, and one time's messages
    )
    tiles = n / TILE_ROWS * (n / TILE_COLUMNS + 1) / 2
    serial = search_cost(work) + 15 * MILLISECOND
    return arrays + Cost(core + loop * _time_after_skipping(work), serial, items=tiles)


def compiler_bytes(work: Workload) -> Cost:
    """numba's libraries and its own data, which stay once they are loaded."""
    loaded = work.request.exchange and not work.diagonal
    return Cost(shared_bytes=70e6 * loaded, private_bytes=45e6 * loaded)


def _time_after_skipping(work: Workload) -> float:
    """The share of the loop's time that is left once distant pairs are skipped."""
    if work.diagonal or not work.locality:
        return 1.0
    small = work.resolution
    reach = work.reach(30 * small if work.request.sigma else 0.3 * math.sqrt(small))
    # A site has fewer partners than its cluster, unless that reaches everywhere.
    partners = reach - CLUSTER_SITES * (1 - reach / work.size)
    return min(1.0, TIME_OF_SKIPPED + max(partners, 0) / work.size)


def loading_time(work: Workload) -> float:
    """For each evaluation of the exchange. It counts whether or not the code is loaded already,
    so that a calculation always takes the same algorithm."""
    if work.diagonal or not work.request.exchange:
        return 0.0
    return _LOADING / (_EVALUATIONS_IN_SCF if work.request.sigma else 1)
