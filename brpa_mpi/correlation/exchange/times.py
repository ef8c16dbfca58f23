"""How the coarse times are chosen, and the error that they leave in the exchange energy."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.correlation.interface import Channel
from brpa_mpi.correlation.pairs.laplace import propagator_rows
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.coarse_times import CoarseTimes, coarse_times, spectrum

_SAMPLED_SITES = 6


def choose_times(amplitudes: Amplitudes, channels: Sequence[Channel], error: float) -> CoarseTimes:
    """Times whose fit has the relative rms `error` over the system's own transitions."""
    nodes = amplitudes.nodes
    w = np.concatenate([channel.transitions.ravel() for channel in channels])
    overlap = np.concatenate([((c.occupied**2).T @ c.virtual**2).ravel() for c in channels])
    overlap += 1e-300  # |B[ia]|^2
    # A transition's energy goes as 1 / w at weak coupling, and is flat at strong coupling.
    strength = overlap / overlap.sum() + overlap / w / (overlap / w).sum()
    weights = spectrum(nodes.lo, nodes.hi, w, strength)
    if isinstance(amplitudes, FirstOrder):
        return coarse_times(weights.doubled(), np.zeros(1), error)
    # The poles of U(w, w') in w lie at the transitions, and at the plasmons above them.
    shifts = np.interp([0.02, 0.2, 0.5, 0.9], weights.share.cumsum(), weights.energies)
    plasmon = 2 * nodes.hi * min(amplitudes.screening_ratio, 10)
    return coarse_times(weights, np.append(shifts, [nodes.nearest_pole, plasmon]), error)


def error_transfer(amplitudes: Amplitudes) -> float:
    """The relative error of the exchange energy, over the rms error of the fit.

    It is empirical: tools/accuracy/random_systems.py checks the outcome against full amplitudes.
    """
    if isinstance(amplitudes, FirstOrder):
        return 0.25
    return float(np.clip(0.25 * amplitudes.screening_ratio, 0.4, 4.0))


def exchange_ratio(kernel: Kernel, channels: Sequence[Channel], team: Team) -> float:
    """|exchange / direct| in second order, at one time and a few sites: 2 N^3 each. Collective."""
    channel = max(channels, key=lambda channel: channel.transitions.size)
    time = np.array([0.5 / channel.transitions.mean()])
    (o,), (w,) = propagator_rows(channel, time, slice(None))
    density = o * w
    # Golden-ratio steps spread the sites without locking on to a lattice period.
    sites = (np.arange(_SAMPLED_SITES) * 0.618034 % 1 * kernel.size).astype(int)
    totals = np.zeros(2)
    for u in team.deal(sites.tolist()):
        exchange = np.einsum("vx,vx->v", (o * w[u]) @ kernel.matrix, w * o[u])
        direct = density @ kernel.apply(density[u])
        totals += np.abs(np.array([exchange, direct]) @ kernel.matrix[u])
    totals = team.sum(totals)
    spins = sum(channel.weight for channel in channels)
    return float(min(totals[0] / (totals[1] + 1e-300), 1.0) / spins)
