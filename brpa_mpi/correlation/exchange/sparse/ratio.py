"""The size of the exchange before it is summed, at a cost that grows only as N^2."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.equations import decays
from brpa_mpi.correlation.request import Channel

_SAMPLED_SITES, _NEIGHBOURS = 6, 192


def nearby_exchange_ratio(v: Array, channels: Sequence[Channel]) -> float:
    """As `times.exchange_ratio`, but each sampled site sees only its neighbours."""
    channel = max(channels, key=lambda c: len(c.e_occupied) * len(c.e_virtual))
    time = np.array([0.5 / (channel.e_virtual.mean() - channel.e_occupied.mean())])
    sides = list(zip((channel.occupied, channel.virtual), decays(channel, time), strict=True))
    totals = np.zeros(2)
    for u in (np.arange(_SAMPLED_SITES) * 0.618034 % 1 * len(v)).astype(int):
        o_u, w_u = (orbitals @ (orbitals[u] * decay[0]) for orbitals, decay in sides)
        near = np.argsort(-(o_u**2) - w_u**2, kind="stable")[:_NEIGHBOURS]
        o, w = ((orbitals[near] * decay) @ orbitals[near].T for orbitals, decay in sides)
        o_u, w_u, block = o_u[near], w_u[near], v[np.ix_(near, near)]
        exchange = np.vecdot((o * w_u) @ block, w * o_u)
        direct = (o * w) @ (block @ (o_u * w_u))
        totals += np.abs(np.array([exchange, direct]) @ v[u, near])
    spins = sum(channel.weight for channel in channels)
    return float(min(totals[0] / (totals[1] + 1e-300), 1.0) / spins)
