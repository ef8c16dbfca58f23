"""Step 1 for a crystal: Q_f(q) = sum_I f(w_I) B[I]^H B[I], for I = (i at k, a at k + q)."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.pairs.bands import bands, fit_band, is_weak
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.request import Channel
from brpa_mpi.hamiltonian.crystal import CrystalHamiltonian
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions


def arrivals(mesh: Mesh) -> Array:
    """[q, k]: the place of k + q."""
    return mesh.index(mesh.steps + mesh.transfers.steps[:, None])


def transitions(mesh: Mesh, channel: Channel) -> Array:
    """w[q, k, i, a]."""
    return channel.e_virtual[arrivals(mesh)][:, :, None] - channel.e_occupied[:, :, None]


def _gram(rows: Array, weights: Array) -> Array:
    return adjoint(rows) @ (weights.astype(rows.real.dtype)[:, None] * rows)


class CrystalPairs(Pairs):
    """Holds B[q, k, i, a, P] of each channel, once on each node.

    With `single`, the weak terms of a sum may take single precision.
    """

    def __init__(
        self,
        hamiltonian: CrystalHamiltonian,
        channels: Sequence[Channel],
        runtime: Runtime,
        single: bool = False,
    ) -> None:
        self._single = single
        with runtime.timed("integrals"):
            hamiltonian.load()
            self._mesh, self._blocks = (
                hamiltonian.mesh,
                hamiltonian.transfer_kernel(runtime.team).blocks,
            )
            super().__init__(channels, self._blocks, runtime)
            self.vertices = [self._vertex(hamiltonian, channel) for channel in channels]

    def _vertex(self, hamiltonian: CrystalHamiltonian, channel: Channel) -> Array:
        team, targets = self.runtime.team, arrivals(self._mesh)
        shape = (
            *targets.shape,
            channel.occupied.shape[-1],
            channel.virtual.shape[-1],
            self.rows.size,
        )
        vertex, own = team.shared.empty(shape, complex), team.slab(len(targets))
        for block, row in zip(vertex[own], targets[own], strict=True):
            for k, target in enumerate(row):
                block[k] = hamiltonian.factors(
                    k, target, channel.occupied[k], channel.virtual[target]
                )
        return team.shared.assemble(vertex, own)

    def of_channel(self, index: int) -> Self:
        own = super().of_channel(index)
        own.vertices = [self.vertices[index]]
        return own

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        own, size = self._mesh.transfers.half[self._blocks.own_blocks], self.rows.size
        count, reached = len(functions(np.array([self.lo]))), 0.0
        total = np.zeros((count, len(own), size, size), complex)
        for channel, vertex in zip(self.channels, self.vertices, strict=True):
            energies = transitions(self._mesh, channel)
            for place, q in enumerate(own):
                w, rows = energies[q].ravel(), vertex[q].reshape(-1, size)
                for band in bands(w):
                    fit = fit_band(channel.weight * functions(w[band]), error / 2, probes)
                    b, reached = rows[band], max(reached, fit.error)
                    weak = self._single & is_weak(fit, len(band) / len(w), error)
                    grams = [
                        _gram(b.astype(np.complex64) if rounded else b, shape)
                        for shape, rounded in zip(fit.shapes, weak, strict=True)
                    ]
                    total[:, place] += np.tensordot(fit.coefficients, grams, axes=1)
        return total, max(self.runtime.team.gather(reached))
