"""Step 1 as plain formulas: Q_f = sum_spin sum_ia f(w_ia) B[ia]^T B[ia].

With f(w) = 2 w / (w^2 + W^2) this is minus the polarisability at the imaginary frequency W.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Channel

# Smaller Boltzmann factors are dropped: their products would be slow, denormal numbers.
_NEGLIGIBLE = 1e-30


def pair_sums(vertex: Array, values: Array) -> Array:
    """Q[f, x, y] of one spin, from B[i, a, x] and values[f, i, a] = f(w_ia): N^4."""
    return np.einsum("fia,iax,iay->fxy", values, vertex, vertex, optimize=True)


def laplace_pair_sums(channel: Channel, times: Array, sites: slice = slice(None)) -> Array:
    """Q[k, u, x] of one spin for f(w) = exp(-tau_k w), on a grid: 2 N^3 a time.

    There B[ia, x] = phi_i(x) phi_a(x), so the sums over i and a separate into O_k * W_k.
    """
    o, w = propagators(channel, times, sites)
    return np.multiply(o, w, out=o)


def propagators(channel: Channel, times: Array, sites: slice = slice(None)) -> tuple[Array, Array]:
    """O[k, u, x] = sum_i exp(tau_k eps_i) phi_i(u) phi_i(x) of holes, and W of particles."""
    holes, particles = decays(channel, times)
    return (
        np.tensordot(holes[:, None] * channel.occupied[sites], channel.occupied.T, axes=1),
        np.tensordot(particles[:, None] * channel.virtual[sites], channel.virtual.T, axes=1),
    )


def decays(channel: Channel, times: Array) -> tuple[Array, Array]:
    """exp(+tau eps_i) and exp(-tau eps_a), as [k, orbital], with the Fermi level at zero."""
    fermi = (channel.e_occupied.max() + channel.e_virtual.min()) / 2
    holes = np.exp(-np.multiply.outer(times, fermi - channel.e_occupied))
    particles = np.exp(-np.multiply.outer(times, channel.e_virtual - fermi))
    return holes * (holes > _NEGLIGIBLE), particles * (particles > _NEGLIGIBLE)
