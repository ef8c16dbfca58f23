"""The direct part of sigma on a grid, in O(M N^3)."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Channel
from brpa_mpi.correlation.pairs.laplace import decays, my_site_blocks, propagator_rows
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder, Ring
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import fit_exponentials


def direct_sigma(
    amplitudes: Amplitudes, channels: Sequence[Channel], runtime: Runtime
) -> list[Array]:
    """sigma = sum_k (W_k * (x_k + Z_k))^T O_k - W_k^T (O_k * Z_k) for each channel. Collective.

    Z(w) = sum_k Z_k exp(-tau_k w) is the potential of sum_jb T B[jb], and x that of sum_jb T f0_jb.
    """
    assert isinstance(amplitudes, FirstOrder | Ring)
    nodes, size = amplitudes.nodes, amplitudes.kernel.size
    fit = runtime.decide(
        lambda: fit_exponentials(nodes.basis, nodes.lo, nodes.hi, 2 * nodes.error, nodes.probes)
    )
    site_blocks = my_site_blocks(runtime, size)

    source = np.zeros((len(fit.times), size))
    for channel in channels:
        for rows in site_blocks:
            source[:, rows] += channel.weight * _singles_density(channel, fit.times, rows)
    x = fit.to_times(amplitudes.apply(fit.to_functions(runtime.team.sum(source))))

    sigma = np.zeros((len(channels), size, size))
    for rows in site_blocks:
        z = fit.to_times(amplitudes.potential_rows(rows))
        for total, channel in zip(sigma, channels, strict=True):
            o, w = propagator_rows(channel, fit.times, rows)  # 2 N^3 a time
            total += np.tensordot(w * (z + x[:, rows, None]), o, axes=([0, 1], [0, 1]))  # 2 N^3
            total -= np.tensordot(w, o * z, axes=([0, 1], [0, 1]))  # 2 N^3
    return list(runtime.team.sum(sigma))


def _singles_density(channel: Channel, times: Array, rows: slice) -> Array:
    """sum_jb exp(-tau_k w_jb) f0_jb B[jb, u], as [k, u]."""
    holes, particles = decays(channel, times)
    dressed = np.tensordot(holes[:, None] * channel.occupied[rows], channel.fock_ov, axes=1)
    return np.einsum("kub,kb,ub->ku", dressed, particles, channel.virtual[rows])
