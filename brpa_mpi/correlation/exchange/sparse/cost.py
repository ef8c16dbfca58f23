"""The time and memory of the sparse exchange, from the decay of the reference's propagators."""

import math

from brpa_mpi.correlation.exchange.hypercontraction import core_bytes
from brpa_mpi.correlation.exchange.sparse.schedule import PAIRS_PER_ITEM
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.locality import CLUSTER_SITES
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload

# Without a reference, nothing counts as far, and a pair has the products of a sheet with no gap.
_MOST_PRODUCTS = 2500


def _sigma_reach(work: Workload) -> int:
    return work.reach(10 * work.resolution)


def holds_whole_potentials(work: Workload) -> bool:
    """Without a gap every cluster is a partner of every other, so each rank needs all of F."""
    return work.request.sigma and _sigma_reach(work) >= work.size


def sparse_cost(work: Workload, itemsize: int) -> Cost:
    """The thresholds were fitted to counts on chains, sheets and balls, some without a gap."""
    n, channels, sigma, small = work.size, len(work.counts), work.request.sigma, work.resolution
    clusters, points = math.ceil(n / CLUSTER_SITES), CLUSTER_SITES * work.times
    # An energy is of second order in the tails, and sigma of first.
    sources = work.reach(10 * math.sqrt(small))
    targets = _sigma_reach(work) if sigma else sources
    partners = min(
        max(1, work.reach(small if sigma else math.sqrt(small)) / CLUSTER_SITES),
        clusters if sigma else (clusters + 1) / 2,
    )
    products = work.locality.products(min(100 * small, 1e-4)) if work.locality else _MOST_PRODUCTS
    filled = sources / n  # the more of the pairs are near, the more products the typical one has
    rows = min(products * (0.5 + filled) * (0.87 + 0.25 * filled) ** sigma, n**2 / 4)
    gemms = 2.6 * rows * (rows * (points + targets) + sources * targets) * itemsize / 8
    elementwise = 200 * rows**2 + 150 * sources * targets + 150 * rows * targets * (1 + sigma)
    pair = gemms + elementwise + 0.8 * MILLISECOND
    core = 3 * (work.nodes * CLUSTER_SITES) ** 2 * n * work.screened * itemsize / 8
    tables = (0.5 + 12 * sigma) * n**3 + 60 * points * n**2 + 2 * clusters * MILLISECOND
    time = clusters * partners * (channels * pair + core) + channels * tables

    rank = work.locality.rank(small / 100) if work.locality else points
    orbitals = 2 * clusters * rank
    shared = channels * orbitals * (itemsize * n + sigma * (4 * n + itemsize * orbitals / 4))
    split = orbitals * n * (4.0 + 12 * channels * sigma)
    # F of the partners of a rank's own clusters; and T of the nearest pair, with its indices.
    private = 8.0 * channels * orbitals * targets * sigma + (8 + 2 * itemsize) * (2 * rows) ** 2
    items = clusters * math.ceil(partners / PAIRS_PER_ITEM)
    serial = search_cost(work) + 10 * MILLISECOND
    return core_bytes(work, itemsize) + Cost(time, serial, shared, split, private, items)
