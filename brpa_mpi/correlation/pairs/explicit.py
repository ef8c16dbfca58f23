"""Sums over pairs from three-index integrals that are held whole."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dtfttr

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.pairs.bands import BandFit, bands, fit_band
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.precision import UNIT_ROUNDOFF, rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions


class ExplicitPairs(Pairs):
    """Holds B[i, a, x] once per node. Sums cost N^4.

    With `single`, the weak terms of a sum may take single precision.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        channels: Sequence[Channel],
        runtime: Runtime,
        single: bool = False,
    ) -> None:
        super().__init__(channels, hamiltonian.kernel.size, runtime)
        self._single = single
        with runtime.timed("integrals"):
            self.vertices = [
                hamiltonian.vertex(runtime.team, channel.spin, channel.occupied, channel.virtual)
                for channel in channels
            ]

    @staticmethod
    def cost(work: Workload) -> Cost:
        shapes, n = min(work.nodes, 4) + 0.5, work.size
        time = shapes * work.pairs * n * (1.3 * n + 150) * work.blas_slowdown
        vertices = 12.0 * work.pairs * n  # in both precisions
        return Cost(time, 0, vertices + work.stack_bytes, private_bytes=work.stack_bytes / 2)

    @cached_property
    def single_vertices(self) -> list[Array]:
        """B in single precision. Collective."""
        team, copies = self.runtime.team, []
        for vertex in self.vertices:
            single = team.shared.empty(vertex.shape, np.float32)
            own = team.slab(len(vertex))
            for i in range(own.start, own.stop):
                single[i] = rounded(vertex[i], np.float32)
            copies.append(team.shared.assemble(single, own))
        return copies

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        team, size = self.runtime.team, self.vertices[0].shape[-1]
        singles = self.single_vertices if self._single else self.vertices
        packed = np.zeros((len(functions(np.array([self.lo]))), size * (size + 1) // 2))
        reached = 0.0
        for channel, *vertex in zip(self.channels, self.vertices, singles, strict=True):
            w, rows = channel.transitions.ravel(), [x.reshape(-1, size) for x in vertex]
            for band in team.deal(bands(w)):
                fit = fit_band(channel.weight * functions(w[band]), error / 2, probes)
                reached = max(reached, fit.error)
                # The rounding of a term, in a shape that is up to twice as large.
                weak = 2 * np.sqrt(len(band)) * UNIT_ROUNDOFF * fit.sizes <= error / 2
                chosen = {x: rows[x][band] for x in set(weak.tolist())}
                _add_band(packed, fit, [chosen[x] for x in weak])
        packed, total = team.sum(packed), team.shared.empty((len(packed), size, size))
        own = list(team.deal(range(len(packed))))
        for f in own:
            upper = dtfttr(size, packed[f])[0]
            np.add(upper, upper.T, out=total[f])
            np.fill_diagonal(total[f], upper.diagonal())
        team.shared.assemble(total, own, np.s_[:, self.rows.own])
        return self.rows.part(total), max(team.gather(reached))


def _add_band(packed: Array, fit: BandFit, rows: Sequence[Array]) -> None:
    """One symmetric rank-k update for each shape, of its own copy of the `rows` of B.

    Results are in LAPACK's rectangular full packed form.
    """
    shapes, coefficients = fit.shapes.copy(), fit.coefficients.copy()
    shapes[1:] += shapes[0]  # now none is negative
    coefficients[:, 0] -= coefficients[:, 1:].sum(axis=1)
    grams = []
    for shape, bare in zip(shapes, rows, strict=True):
        factor = (bare * np.sqrt(shape.clip(min=0)).astype(bare.dtype)[:, None]).T
        update, gram = get_lapack_funcs("sfrk", (factor,)), np.empty(packed.shape[1], bare.dtype)
        grams.append(update(*factor.shape, 1, factor, 0, gram, overwrite_c=True))
    for part in blocks(packed.shape[1], 4096):
        packed[:, part] += coefficients @ np.array([gram[part] for gram in grams], float)
