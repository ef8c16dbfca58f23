"""Pair sums on a grid in N^3: each function of w is fitted by exponentials exp(-tau_k w)."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.equations import laplace_pair_sums
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import ExponentialFit, Functions, fit_exponentials

NARROWEST_RANGE = 1.2  # of the transition energies; a fit needs an interval, not a point


def fit_on_range(
    pairs: Pairs, functions: Functions, error: float, probes: Array | None
) -> ExponentialFit:
    """Over the transition energies of the `pairs`. Collective."""
    hi = max(pairs.hi, NARROWEST_RANGE * pairs.lo)
    return pairs.runtime.decide(lambda: fit_exponentials(functions, pairs.lo, hi, error, probes))


class LaplacePairs(Pairs):
    """Q_f = sum_k c[f, k] O_k * W_k."""

    def __init__(self, channels: Sequence[Channel], runtime: Runtime) -> None:
        super().__init__(channels, Rows(runtime.team, len(channels[0].occupied)), runtime)

    @staticmethod
    def cost(work: Workload) -> Cost:
        per_time = 2.5 * len(work.counts) * work.size**3 * work.blas_slowdown**2
        return Cost(per_time * (work.nodes + 10), 8 * MILLISECOND, split_bytes=work.stack_bytes)

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        fit = fit_on_range(self, functions, error, probes)
        total = np.zeros((len(fit.overlaps), len(self.rows), self.rows.size))
        for sites, place in self.rows.blocks():
            for channel in self.channels:
                at_times = laplace_pair_sums(channel, fit.times, sites)
                total[:, place] += channel.weight * fit.to_functions(at_times)
        return total, fit.error
