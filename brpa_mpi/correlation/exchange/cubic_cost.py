"""Two parts of the time of the cubic exchange that its sizes alone do not show."""

import math

from brpa_mpi.correlation.locality import CLUSTER_SITES
from brpa_mpi.correlation.workload import MILLISECOND, Workload

# The bounds are computed for all pairs, and SIMD lanes are filled with skipped ones.
_TIME_OF_SKIPPED = 0.15
_LOADING = 600 * MILLISECOND  # of numba, and of the compiled loops from its cache
_EVALUATIONS_IN_SCF = 3


def time_after_skipping(work: Workload) -> float:
    """The share of the loop's time that is left once distant pairs are skipped."""
    if work.diagonal or not work.locality:
        return 1.0
    small = work.resolution
    reach = work.reach(30 * small if work.request.sigma else 0.3 * math.sqrt(small))
    # A site has fewer partners than its cluster, unless that reaches everywhere.
    partners = reach - CLUSTER_SITES * (1 - reach / work.size)
    return min(1.0, _TIME_OF_SKIPPED + max(partners, 0) / work.size)


def loading_time(work: Workload) -> float:
    """For each evaluation of the exchange. It counts whether or not the code is loaded already,
    so that a calculation always takes the same algorithm."""
    if work.diagonal or not work.request.exchange:
        return 0.0
    return _LOADING / (_EVALUATIONS_IN_SCF if work.request.sigma else 1)
