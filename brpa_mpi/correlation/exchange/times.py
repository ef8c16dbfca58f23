"""How the coarse times are chosen, and the error that they leave in the exchange energy."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.pairs.equations import propagators
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder
from brpa_mpi.correlation.workload import MILLISECOND, Workload
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.coarse_times import CoarseTimes, Spectrum, binned, coarse_times
from brpa_mpi.quadrature.exponentials import sample_points

_SAMPLED_SITES = 6
_SITES_AT_A_TIME = 512  # so that no rank holds the squares of all orbitals


def search_cost(work: Workload) -> float:
    """The time of the search for the times, on rank 0."""
    return 0.6 * MILLISECOND * work.times**2


def choose_times(
    amplitudes: Amplitudes, channels: Sequence[Channel], error: float, runtime: Runtime
) -> CoarseTimes:
    """Times whose fit has the relative rms `error` over the system's transitions. Collective."""
    nodes = amplitudes.nodes
    grid = sample_points(nodes.lo, nodes.hi)
    flat, falling = np.sum([_strengths(channel, grid, runtime) for channel in channels], axis=0)
    # A transition's energy goes as 1 / w at weak coupling, and is flat at strong coupling.
    weights = Spectrum.of(grid, flat / flat.sum() + falling / falling.sum())
    if isinstance(amplitudes, FirstOrder):
        return runtime.decide(lambda: coarse_times(weights.doubled(), np.zeros(1), error))
    # The poles of U(w, w') in w lie at the transitions, and at the plasmons above them.
    shifts = np.interp([0.02, 0.2, 0.5, 0.9], weights.share.cumsum(), weights.energies)
    plasmon = 2 * nodes.hi * min(amplitudes.screening_ratio, 10)
    shifts = np.append(shifts, [nodes.nearest_pole, plasmon])
    return runtime.decide(lambda: coarse_times(weights, shifts, error))


def _strengths(channel: Channel, grid: Array, runtime: Runtime) -> Array:
    """|B[ia]|^2 and |B[ia]|^2 / w_ia, binned on a `grid` of transition energies."""
    holes = Rows(runtime.team, len(channel.e_occupied))
    strengths = np.zeros((2, len(grid), len(holes)))
    norms = np.full((len(holes), len(channel.e_virtual)), 1e-300)
    for sites in blocks(len(channel.occupied), _SITES_AT_A_TIME):
        particles = channel.virtual[sites] ** 2
        for i, place in holes.blocks():
            norms[place] += (channel.occupied[sites, i] ** 2).T @ particles  # N^3 / 2
    for i, place in holes.blocks():
        w = channel.e_virtual - channel.e_occupied[i, None]
        strengths[..., place] = [binned(grid, w, x).T for x in (norms[place], norms[place] / w)]
    return holes.vector(strengths).sum(axis=-1)


def times_sensitivity(amplitudes: Amplitudes) -> float:
    screened = not isinstance(amplitudes, FirstOrder)
    return budget.times_sensitivity(amplitudes.screening_ratio if screened else None)


def exchange_ratio(kernel: Kernel, channels: Sequence[Channel], rows: Rows) -> float:
    """|exchange / direct| in second order, at one time and a few sites: 2 N^3 each. Collective."""
    channel = max(channels, key=lambda c: len(c.e_occupied) * len(c.e_virtual))
    time = np.array([0.5 / (channel.e_virtual.mean() - channel.e_occupied.mean())])
    (o,), (w,) = propagators(channel, time, rows.own)
    totals = np.zeros(2)
    # Golden-ratio steps spread the sites without locking on to a lattice period.
    for u in (np.arange(_SAMPLED_SITES) * 0.618034 % 1 * kernel.size).astype(int):
        ((o_u,),), ((w_u,),) = propagators(channel, time, slice(u, u + 1))
        exchange = np.vecdot(kernel.apply_right(o * w_u), w * o_u)
        direct = np.vecdot(o * w, kernel.apply(o_u * w_u))
        totals += np.abs(rows.vector(np.array([exchange, direct])) @ kernel.matrix[u])
    spins = sum(channel.weight for channel in channels)
    return float(min(totals[0] / (totals[1] + 1e-300), 1.0) / spins)
