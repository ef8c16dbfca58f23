"""The time and memory of the sparse exchange."""

from brpa_mpi.correlation.exchange.hypercontraction import held_bytes
from brpa_mpi.correlation.exchange.sparse.clusters import CLUSTER_SITES
from brpa_mpi.correlation.exchange.sparse.schedule import PAIRS_PER_ITEM
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.workload import Cost, Workload


def sparse_cost(work: Workload, itemsize: int) -> Cost:
    """Where nothing can be dropped."""
    n, channels, sigma = work.size, len(work.counts), work.request.sigma
    pairs = (n / CLUSTER_SITES) ** 2 / 2
    time = channels * (1 + sigma) * pairs * 1e3 * n**2 * itemsize / 4
    shared = held_bytes(work) + channels * (2 * itemsize + 8 * sigma) * work.times * n**2
    split = channels * 32.0 * work.times * n**2 * sigma
    return Cost(time, search_cost(work), shared, split, 1e8, pairs / PAIRS_PER_ITEM)
