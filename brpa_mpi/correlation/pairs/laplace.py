"""Sums over occupied-virtual pairs: Q_f = sum_spin sum_ia f(w_ia) B[ia]^T B[ia]."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array, even_width
from brpa_mpi.correlation.interface import Channel, transition_range
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions, fit_exponentials

_SITES_PER_BLOCK = 32
# Smaller Boltzmann factors are dropped: their products would be slow, denormal numbers.
_NEGLIGIBLE = 1e-30


class Pairs(ABC):
    """The occupied-virtual pairs of all channels."""

    def __init__(self, channels: Sequence[Channel], runtime: Runtime) -> None:
        self.channels, self.runtime = channels, runtime
        self.lo, self.hi = transition_range(channels)

    @abstractmethod
    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        """Q[f, x, y] and its relative error; see `fit_exponentials` for `probes`. Collective."""


class LaplacePairs(Pairs):
    """For a grid, where B[ia, x] = phi_i(x) phi_a(x) makes Q_f = sum_k c[f, k] O_k * W_k."""

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        team = self.runtime.team
        hi = max(self.hi, 1.2 * self.lo)
        fit = self.runtime.decide(lambda: fit_exponentials(functions, self.lo, hi, error, probes))
        size = len(self.channels[0].occupied)
        total = team.shared.zeros((len(fit.overlaps), size, size))
        for rows in my_site_blocks(self.runtime, size):
            for channel in self.channels:
                o, w = propagator_rows(channel, fit.times, rows)  # 2 N^3 a time
                o *= w
                total[:, rows] += channel.weight * fit.to_functions(o)
        return team.shared.add_up(total), fit.error


def my_site_blocks(runtime: Runtime, size: int) -> list[slice]:
    """This rank's slab of sites, in blocks."""
    width = even_width(size, _SITES_PER_BLOCK) if size > _SITES_PER_BLOCK else size
    return runtime.team.own_blocks(size, width)


def decays(channel: Channel, times: Array) -> tuple[Array, Array]:
    """exp(+tau eps_i) and exp(-tau eps_a), as [k, orbital], with the Fermi level at zero."""
    fermi = (channel.e_occupied[-1] + channel.e_virtual[0]) / 2
    holes = np.exp(-np.outer(times, fermi - channel.e_occupied))
    particles = np.exp(-np.outer(times, channel.e_virtual - fermi))
    return holes * (holes > _NEGLIGIBLE), particles * (particles > _NEGLIGIBLE)


def propagator_rows(channel: Channel, times: Array, rows: slice) -> tuple[Array, Array]:
    """O[k, u, x] and W[k, u, x] for the sites u in `rows`."""
    holes, particles = decays(channel, times)
    return (
        np.tensordot(holes[:, None] * channel.occupied[rows], channel.occupied.T, axes=1),
        np.tensordot(particles[:, None] * channel.virtual[rows], channel.virtual.T, axes=1),
    )
