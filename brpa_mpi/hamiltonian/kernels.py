"""The interaction V as an operator: dense, diagonal or sparse."""

import functools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.parallel.blocks import Blocks
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team

if TYPE_CHECKING:
    from brpa_mpi.simd.operators import Operator

_ROWS_AT_A_TIME = 256  # so that no rank makes a copy of V


class Plan(ABC):
    """V made ready for many batches of complex rows. V is real, so a row carries two vectors."""

    source: Array  # [row, site], for the caller to fill; columns beyond the sites stay zero

    @abstractmethod
    def apply(self) -> Array:
        """V applied to each row of `source`. The next call may reuse the result's memory."""


class _MatrixPlan(Plan):
    def __init__(self, matrix: Any, rows: int) -> None:
        self._matrix = matrix
        self.source = np.zeros((rows, matrix.shape[0]), complex)

    def apply(self) -> Array:
        columns = np.ascontiguousarray(self.source.T).view(float)
        return np.ascontiguousarray((self._matrix @ columns).view(complex).T)


class Kernel:
    """A symmetric, possibly indefinite V, applied as a dense matrix. Subclasses do it faster."""

    name = "dense"
    is_identity = False

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.size = len(matrix)
        self.diagonal = matrix.diagonal().copy()

    @property
    def cost(self) -> float:
        """The time of `operator` for one vector, per site, in DGEMM flops."""
        return 2.4 * self.size

    def apply(self, columns: Array) -> Array:
        """V @ columns."""
        return self.matrix @ columns

    def apply_right(self, rows: Array) -> Array:
        """rows @ V over the last axis."""
        return (rows.reshape(-1, self.size) @ self.matrix).reshape(rows.shape)

    def rows(self, team: Team) -> Rows:
        """How ranks divide the matrices that V acts on."""
        return Rows(team, self.size)

    def in_precision(self, dtype: type, rows: Rows) -> "Kernel":
        """A kernel whose `apply_right` keeps arrays of `dtype` in it. Collective."""
        if dtype is np.float64:
            return self
        return Kernel(rows.whole(rows.part(self.matrix).astype(dtype)))

    @functools.cached_property
    def norm(self) -> float:
        """A bound on V between vectors that sum to zero, as products of O and W rows do."""
        means = self.matrix.mean(axis=0)
        projected = (
            self.matrix[rows] - means[rows, None] - (means - means.mean())
            for rows in blocks(self.size, _ROWS_AT_A_TIME)
        )
        return max(float(np.abs(block).sum(axis=1).max()) for block in projected)

    @functools.cached_property
    def order(self) -> Array:
        """The order in which `operator` numbers the sites."""
        return np.arange(self.size)

    def within(self, error: float) -> "Kernel":
        """The fastest kernel whose plans and operators match V to a relative `error`."""
        return self

    def plan(self, rows: int, threads: int = 1) -> Plan:
        """V for the paper's algorithms, which call it from NumPy."""
        return _MatrixPlan(self.matrix, rows)

    def operator(self, dtype: type) -> "Operator":
        """V for the compiled loops of the cubic exchange."""
        from brpa_mpi.simd.operators import dense

        return dense(self.matrix, dtype)


class DiagonalKernel(Kernel):
    """An on-site interaction, or the metric of factorised integrals."""

    name = "diagonal"
    cost = 10.0

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.size, self.is_identity = len(diagonal), bool(np.all(diagonal == 1))

    @functools.cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return np.diag(self.diagonal)

    def apply(self, columns: Array) -> Array:
        return (columns.T * self.diagonal).T

    def apply_right(self, rows: Array) -> Array:
        if self.is_identity:
            return np.broadcast_to(rows, rows.shape)  # a view that cannot be written to
        return rows * self.diagonal.astype(rows.dtype, copy=False)

    def in_precision(self, dtype: type, rows: Rows) -> Kernel:
        return self


class BlockKernel(Kernel):
    """The Hermitian V[q, x, y] of a periodic system, for the `blocks` that this rank has."""

    name = "blocks"

    def __init__(self, matrix: Array, blocks: Blocks) -> None:
        self.matrix, self.blocks, self.size = matrix, blocks, blocks.size

    def apply_right(self, rows: Array) -> Array:
        return rows @ self.matrix

    def rows(self, team: Team) -> Rows:
        return self.blocks


class SparseKernel(Kernel):
    """A short-ranged interaction."""

    name = "sparse"

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self._entries_per_site = np.count_nonzero(matrix) / self.size

    @property
    def cost(self) -> float:
        return 15.0 + 7.0 * self._entries_per_site

    def plan(self, rows: int, threads: int = 1) -> Plan:
        from scipy.sparse import csr_array

        return _MatrixPlan(csr_array(self.matrix), rows)

    def operator(self, dtype: type) -> "Operator":
        from brpa_mpi.simd.operators import sparse

        return sparse(self.matrix, dtype)
