"""The direct part of sigma on a grid, in O(M N^3)."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.equations import decays, propagators
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder, Ring
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import ExponentialFit, fit_exponentials
from brpa_mpi.quadrature.interpolation import Interpolation


def direct_sigma_cost(work: Workload) -> Cost:
    per_time = 5.0 * len(work.counts) * work.size**3 * work.blas_slowdown**2
    return Cost(per_time * (work.nodes + 10), split_bytes=4 * work.stack_bytes)


def fit_of_basis(nodes: Interpolation, runtime: Runtime) -> ExponentialFit:
    """The l_m as sums of exponentials, about as accurate as the interpolation. Collective."""
    return runtime.decide(
        lambda: fit_exponentials(nodes.basis, nodes.lo, nodes.hi, 2 * nodes.error, nodes.probes)
    )


def direct_sigma(amplitudes: Amplitudes, channels: Sequence[Channel], runtime: Runtime) -> Array:
    """This rank's part of sigma = sum_k (W_k * (x_k + Z_k))^T O_k - W_k^T (O_k * Z_k). Collective.

    Z(w) = sum_k Z_k exp(-tau_k w) is the potential of sum_jb T B[jb], and x that of sum_jb T f0_jb.
    """
    assert isinstance(amplitudes, FirstOrder | Ring)
    fit, rows = fit_of_basis(amplitudes.nodes, runtime), amplitudes.kernel.rows(runtime.team)
    source = np.zeros((len(fit.times), len(rows)))
    for channel in channels:
        for sites, place in rows.blocks():
            source[:, place] += channel.weight * _singles_density(channel, fit.times, sites)
    x = fit.to_times(amplitudes.apply(fit.to_functions(rows.vector(source))))

    potential = amplitudes.transposed_potential()
    terms = np.empty((2, len(channels), len(rows), rows.size))
    for sites, place in rows.blocks():
        z = fit.to_times(potential[:, place])
        for c, channel in enumerate(channels):
            o, w = propagators(channel, fit.times, sites)  # 2 N^3 a time
            terms[:, c, place] = propagated(channel, fit.times, w * (z + x[:, None]), o * z)
    return terms[0] - rows.transposed(terms[1])


def propagated(channel: Channel, times: Array, to_holes: Array, to_particles: Array) -> Array:
    """sum_k to_holes[k] O_k and sum_k to_particles[k] W_k, for arrays [k, row, site].

    Going through the orbitals takes 2 N^3 a time for both, and needs no whole O or W.
    """
    orbitals, sums = (channel.occupied, channel.virtual), []
    for left, phi, decay in zip(
        (to_holes, to_particles), orbitals, decays(channel, times), strict=True
    ):
        sums.append(np.einsum("krp,kp->rp", np.tensordot(left, phi, axes=1), decay) @ phi.T)
    return np.array(sums)


def _singles_density(channel: Channel, times: Array, sites: slice) -> Array:
    """sum_jb exp(-tau_k w_jb) f0_jb B[jb, u], as [k, u]."""
    holes, particles = decays(channel, times)
    dressed = np.tensordot(holes[:, None] * channel.occupied[sites], channel.fock_ov, axes=1)
    return np.einsum("kub,kb,ub->ku", dressed, particles, channel.virtual[sites])
