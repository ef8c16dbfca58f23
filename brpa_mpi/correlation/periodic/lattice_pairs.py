"""Step 1 and the direct sigma for a lattice on a mesh.

These are the equations of a grid, on the supercell. Its matrices repeat from cell to cell, so a
matrix product is one for each k, and an elementwise product is one on the rows of the first cell.
An FFT passes between the two.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.equations import decays
from brpa_mpi.correlation.pairs.laplace import fit_on_range
from brpa_mpi.correlation.periodic.transfers import blocks_of, potential_of, uniform_response
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes
from brpa_mpi.correlation.screening.direct_sigma import fit_of_basis
from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions


def propagators(channel: Channel, times: Array) -> tuple[Array, Array]:
    """O[time, k, x, y] of holes, and W of particles."""
    holes, particles = decays(channel, times)
    return (
        channel.occupied * holes[..., None, :] @ adjoint(channel.occupied),
        channel.virtual * particles[..., None, :] @ adjoint(channel.virtual),
    )


def fock_coupling(channel: Channel) -> Array:
    """The occupied-virtual block of f0, as [k, x, y]."""
    return channel.occupied @ channel.fock_ov @ adjoint(channel.virtual)


class LatticePairs(Pairs):
    """Q_f = sum_k c[f, k] O_k * W_k. The times are split over the ranks."""

    def __init__(
        self, hamiltonian: LatticeHamiltonian, channels: Sequence[Channel], runtime: Runtime
    ) -> None:
        self._mesh, self._blocks = (
            hamiltonian.mesh,
            hamiltonian.transfer_kernel(runtime.team).blocks,
        )
        super().__init__(channels, self._blocks, runtime)

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        mesh, team, fit = (
            self._mesh,
            self.runtime.team,
            fit_on_range(self, functions, error, probes),
        )
        own = team.slab(len(fit.times))
        at_times = sum(
            channel.weight * np.multiply(*map(mesh.to_sites, propagators(channel, fit.times[own])))
            for channel in self.channels
        )
        total = team.sum(replace(fit, modes=fit.modes[:, own]).to_functions(np.asarray(at_times)))
        return mesh.from_sites(total)[:, mesh.half[self._blocks.own_blocks]], fit.error


def direct_sigma(
    mesh: Mesh, amplitudes: Amplitudes, channels: Sequence[Channel], runtime: Runtime
) -> Array:
    """The whole sigma[channel, k, x, y] of screening/direct_sigma.py. Collective."""
    team, fit = runtime.team, fit_of_basis(amplitudes.nodes, runtime)
    own = replace(fit, modes=fit.modes[:, team.slab(len(fit.times))])
    pairs = [propagators(channel, fit.times[team.slab(len(fit.times))]) for channel in channels]
    source = sum(
        channel.weight * np.einsum("tkxy,tkyx->tx", o @ fock_coupling(channel), w).real / len(mesh)
        for channel, (o, w) in zip(channels, pairs, strict=True)
    )
    x = own.to_times(uniform_response(amplitudes, team.sum(own.to_functions(np.asarray(source)))))
    potential = mesh.completed(blocks_of(amplitudes).gathered(potential_of(amplitudes)))
    z, sigma = own.to_times(mesh.to_sites(potential)), []
    for o, w in pairs:
        to_holes = mesh.from_sites(mesh.to_sites(w) * (z + x[..., None]))
        to_particles = mesh.from_sites(mesh.to_sites(o) * z)
        sigma.append((adjoint(to_holes) @ o - w @ to_particles).sum(axis=0))
    return team.sum(np.array(sigma))
