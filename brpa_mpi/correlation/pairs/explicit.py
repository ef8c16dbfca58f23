"""Sums over pairs from three-index integrals."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.lapack import dtfttr

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.pairs.bands import BandFit, bands, fit_band, is_weak
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.divided import TeamArray, copied_and_divided, from_batches, team_array
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions


class ExplicitPairs(Pairs):
    """Holds B[i, a, x], divided among the nodes. Sums cost N^4.

    With `single`, the weak terms of a sum may take single precision.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        channels: Sequence[Channel],
        runtime: Runtime,
        single: bool = False,
    ) -> None:
        super().__init__(channels, hamiltonian.kernel.rows(runtime.team), runtime)
        self._single = single
        with runtime.timed("integrals"):
            self.doubles = [_vertex(hamiltonian, channel, runtime) for channel in channels]

    @staticmethod
    def cost(work: Workload) -> Cost:
        shapes, n = min(work.nodes, 4) + 0.5, work.size
        time = shapes * work.pairs * n * (1.3 * n + 150) * work.blas_slowdown
        return Cost(time, 0, 0, work.stack_bytes, 1.2 * work.stack_bytes) + vertex_bytes(work, 8, 4)

    def of_channel(self, index: int) -> Self:
        own = super().of_channel(index)
        own.doubles = [self.doubles[index]]
        if self._single:
            own.singles = [self.singles[index]]
        return own

    @property
    def vertices(self) -> list[Array]:
        """B whole, for the paper's algorithm."""
        return [vertex[:] for vertex in self.doubles]

    @cached_property
    def singles(self) -> list[TeamArray]:
        """B in single precision. Collective."""
        team, copies = self.runtime.team, []
        for vertex in self.doubles:
            single = team_array(team, vertex.shape, np.float32)
            for i in range(len(vertex))[team.slab(len(vertex))]:
                single[i] = rounded(vertex[i], np.float32)
            copies.append(single.publish())
        return copies

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        team, size = self.runtime.team, self.rows.size
        singles = self.singles if self._single else self.doubles
        total, reached = _PackedSums(len(functions(np.array([self.lo]))), size), 0.0
        for channel, *vertex in zip(self.channels, self.doubles, singles, strict=True):
            w = channel.transitions.ravel()
            for band in team.deal(all_bands := bands(w)):
                fit = fit_band(channel.weight * functions(w[band]), error / 2, probes)
                reached = max(reached, fit.error)
                weak = is_weak(fit, 1 / len(all_bands), error)
                pairs = np.unravel_index(band, channel.transitions.shape)
                chosen = {x: vertex[x][pairs] for x in set(weak.tolist())}
                total.add_band(fit, [chosen[x] for x in weak])
        return total.part(self.rows), max(team.gather(reached))


def vertex_bytes(work: Workload, *itemsizes: int) -> Cost:
    """Of arrays in the shape of B, one for each of the `itemsizes`."""
    sizes = [size * i * a * work.size for size in itemsizes for i, a in work.counts]
    return Cost(0, 0, *copied_and_divided(*sizes))


def _vertex(hamiltonian: Hamiltonian, channel: Channel, runtime: Runtime) -> TeamArray:
    def batch_of(i: slice) -> Array:
        return hamiltonian.vertex(team, channel.spin, channel.occupied[:, i], channel.virtual)

    team, shape = runtime.team, (*channel.transitions.shape, hamiltonian.kernel.size)
    return from_batches(team, shape, batch_of, runtime.max_memory)


class _PackedSums:
    """One rank's terms of `count` symmetric matrices, in LAPACK's rectangular full packed form."""

    def __init__(self, count: int, size: int) -> None:
        self._size, self._packed = size, np.zeros((count, size * (size + 1) // 2))
        self._grams: list[Array] = []  # that are yet to be added, with their coefficients
        self._coefficients: list[Array] = []

    def add_band(self, fit: BandFit, rows: Sequence[Array]) -> None:
        """One symmetric rank-k update for each shape, of its own copy of the `rows` of B."""
        shapes, coefficients = fit.shapes.copy(), fit.coefficients.copy()
        shapes[1:] += shapes[0]  # now none is negative
        coefficients[:, 0] -= coefficients[:, 1:].sum(axis=1)
        for shape, bare in zip(shapes, rows, strict=True):
            factor = (bare * np.sqrt(shape.clip(min=0)).astype(bare.dtype)[:, None]).T
            update = get_lapack_funcs("sfrk", (factor,))
            gram = np.empty(self._packed.shape[1], bare.dtype)
            self._grams.append(update(*factor.shape, 1, factor, 0, gram, overwrite_c=True))
        self._coefficients.append(coefficients)
        # A pass over the sums is bound by memory, so it waits for as many bytes of updates.
        if sum(gram.nbytes for gram in self._grams) >= self._packed.nbytes:
            self._add_updates()

    def _add_updates(self) -> None:
        if not self._grams:
            return
        coefficients = np.hstack(self._coefficients)
        for part in blocks(self._packed.shape[1], 4096):
            self._packed[:, part] += coefficients @ np.array([x[part] for x in self._grams], float)
        self._grams, self._coefficients = [], []

    def part(self, rows: Rows) -> Array:
        """This rank's rows of the sums over all ranks, none of which is ever whole. Collective."""
        self._add_updates()
        part = np.empty((len(self._packed), len(rows), self._size))
        for packed, matrix in zip(self._packed, part, strict=True):
            lower = dtfttr(self._size, packed)[0].T
            np.fill_diagonal(lower, lower.diagonal() / 2)
            half = rows.reduce_scatter(lower)
            np.add(half, rows.transposed(half), out=matrix)
        return part
