"""Amplitudes on the coarse times: T_ia,jb = sum_pq Z_p(ia) K_pq Z_q(jb).

Here p = (k, u) pairs a time with a site, and Z_p(ia) = exp(-tau_k w_ia) phi_i(u) phi_a(u).
The core K is made in blocks of rows and never held whole.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.dressing import Dressing
from brpa_mpi.correlation.precision import whole_rounded
from brpa_mpi.correlation.screening.amplitudes import Adiabatic, Amplitudes, FirstOrder, Ring
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.quadrature.coarse_times import CoarseTimes


def amplitude_bytes(work: Workload) -> Cost:
    """The memory of the amplitudes while the exchange runs: the W_e, or the parts of L and L V."""
    if work.request.amplitudes == "adiabatic":
        return Cost(shared_bytes=1.6 * work.stack_bytes)
    return Cost(split_bytes=(1 + work.screened) * work.stack_bytes)


def core_bytes(work: Workload, itemsize: int) -> Cost:
    """The same after `Core.prepare_blocks`, which adds the whole of L and L V."""
    stack = work.stack_bytes * itemsize / 8 * (work.request.amplitudes == "ring")
    return amplitude_bytes(work) + Cost(shared_bytes=2 * stack)


class Core:
    """K is the least-squares fit of U in both arguments. For MP2 it is diagonal in the times,
    since 1 / (w + w') = sum_k weight_k exp(-tau_k (w + w'))."""

    def __init__(self, amplitudes: Amplitudes, grid: CoarseTimes) -> None:
        self.amplitudes, self.times = amplitudes, grid.times
        if isinstance(amplitudes, FirstOrder):
            self.weights = grid.fit(lambda w: 1 / w[None]).to_times(np.ones(1))
        else:
            self.fit = grid.fit(amplitudes.nodes.basis)

    def prepare_blocks(self, dtype: type = np.float64) -> None:
        """Give every node what `block` reads, in the precision of `dtype`. Collective."""
        if isinstance(ring := self.amplitudes, Ring):
            bare = ring.rows.part(ring.kernel.matrix)
            self._screening = whole_rounded(ring.rows, ring.screening, dtype)
            self._screened = whole_rounded(ring.rows, ring.potential + bare, dtype)  # L V

    def block(self, sites: slice | Array, columns: slice | Array) -> Array:
        """K[u, k, v, l] for u in `sites` and v in `columns`."""
        if isinstance(self.amplitudes, FirstOrder):
            v = self.amplitudes.kernel.matrix[sites][:, columns]
            return -v[:, None, :, None] * np.diag(self.weights)[:, None, :]
        at_nodes = self.amplitudes.block if isinstance(self.amplitudes, Adiabatic) else self._ring
        half = self.fit.to_times(at_nodes(sites, columns))  # [k, u, n, v]
        return self.fit.to_times(np.moveaxis(half, 2, 0)).transpose(2, 1, 3, 0)

    def _ring(self, sites: slice | Array, columns: slice | Array) -> Array:
        """U[m, u, n, v] = -(L_m V L_n^T)_uv / (w_m + w_n): 2 M^2 N^3 for all blocks."""
        products = np.tensordot(self._screened[:, sites], self._screening[:, columns], axes=(2, 2))
        return products * -self.amplitudes.nodes.cauchy[:, None, :, None]

    def half(self, pairs: Array, potentials: Array, w: Array, dressing: Dressing | None) -> Array:
        """t[r, k, u] = sum_q K_(k,u),q Z_q(r), given the rows B[r] and B[r] V.

        Ring amplitudes need their `dressing`.
        """
        amplitudes, dtype = self.amplitudes, pairs.dtype
        if isinstance(amplitudes, Adiabatic):
            return self.fit.to_times(amplitudes.half(pairs, w)).swapaxes(0, 1).astype(dtype)
        if dressing is None:
            decay = np.exp(-np.outer(w, self.times))
            factors = -self.weights * np.where(decay > 1e-15, decay, 0)  # no denormals
            return factors.astype(dtype)[:, :, None] * potentials[:, None]
        # t = -L(w') V S^T / (w' + w), fitted in w' term by term of L.
        terms, size = dressing.terms, pairs.shape[1]
        y = np.empty((len(w), 1 + len(terms), size), dtype)
        y[:, 0] = source = dressing.dress(pairs, w, potentials)
        np.matmul(source, terms.reshape(-1, size).T, out=y.reshape(len(w), -1)[:, size:])
        functions = np.insert(dressing.mixing, 0, 1.0, axis=1)[:, None]
        weights = self.fit.to_times(
            functions / np.add.outer(-amplitudes.nodes.nodes, -w)[..., None]
        )
        return weights.swapaxes(0, 1).astype(dtype, order="C") @ y
