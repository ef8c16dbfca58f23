"""Matrices whose rows are divided among the ranks.

A matrix has one of two forms. Its *part* is this rank's rows, as [..., row, column], and serves
all elementwise work. Its *whole* is read-only and held once per node. A product takes one of each:
`part @ whole` is the part of the product.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from brpa_mpi.arrays import Array, adjoint, blocks, even_width
from brpa_mpi.parallel.team import Team

# Rows that are worked on together: enough for GEMM, when stacked over times or nodes.
BLOCK_ROWS = 32
# Up to this many ranks, blocks are the same on any number of them, and so is their rounding.
# With more, an even share matters more.
FEW_RANKS = 4


class Rows:
    """How `size` rows are divided. Unless `split`, rank 0 has them all.

    Methods are collective unless they say not. On a mesh there is a complex matrix for each of the
    `cells` k-points, transposes are adjoints, and sums are for one cell.
    """

    def __init__(self, team: Team, size: int, split: bool = True, cells: int = 1) -> None:
        self.team, self.size, self.split, self.cells = team, size, split, cells
        self.order = size * cells  # of the matrix that all these stand for
        ranks = np.arange(team.size + 1)
        self._width = even_width(size, BLOCK_ROWS) if size > BLOCK_ROWS else max(size, 1)
        if not split:
            bounds = size * (ranks > 0)
        elif team.size <= FEW_RANKS:
            count = -(-size // self._width)
            bounds = np.minimum(count * ranks // team.size * self._width, size)
        else:
            bounds = size * ranks // team.size
            self._width = even_width(int(np.diff(bounds).max()), BLOCK_ROWS)
            self._width *= 1 + (2 * self._width <= BLOCK_ROWS + 1)  # one block, if it fits
        self.slabs = [slice(*ends) for ends in pairwise(bounds.tolist())]
        self.own = self.slabs[team.rank]

    @classmethod
    def on_mesh(cls, team: Team, size: int, cells: int) -> "Rows":
        """A cell's matrices are small, so rank 0 has all their rows. Not collective."""
        return cls(team, size, False, cells)

    def __len__(self) -> int:
        """How many rows this rank has."""
        return self.own.stop - self.own.start

    def resized(self, size: int) -> "Rows":
        """The same kind of division, for a matrix with `size` rows. Not collective."""
        return Rows(self.team, size, self.split, self.cells)

    def blocks(self) -> list[tuple[slice, slice]]:
        """This rank's blocks: the place of each in the whole, and in the part. Not collective."""
        first = self.own.start
        return [(slice(first + x.start, first + x.stop), x) for x in blocks(len(self), self._width)]

    def part(self, whole: Array) -> Array:
        """Not collective."""
        return whole[..., self.own, :]

    def identity(self) -> Array:
        """The part of the unit matrix. Not collective."""
        return np.eye(len(self), self.size, self.own.start)

    def whole(self, part: Array) -> Array:
        """An allgather."""
        if self.team.size == 1:
            return part
        whole = self.team.shared.empty((*part.shape[:-2], self.size, part.shape[-1]), part.dtype)
        whole[..., self.own, :] = part
        return self.team.shared.assemble(whole, np.s_[..., self.own])

    def tabulate(self, columns: int, rows_of: Callable[[slice], Array]) -> Array:
        """The whole matrix whose rows `rows_of` gives, block by block."""
        whole = self.team.shared.empty((self.size, columns))
        for rows, _ in self.blocks():
            whole[rows] = rows_of(rows)
        return self.team.shared.assemble(whole, self.own)

    def vector(self, part: Array) -> Array:
        """The whole of vectors [..., row], such as a diagonal, as a copy on each rank."""
        whole = np.zeros((*part.shape[:-1], self.size), part.dtype)
        whole[..., self.own] = part
        return self.team.sum(whole)

    def diagonal(self, part: Array) -> Array:
        return self.vector(np.diagonal(part, self.own.start, -2, -1))

    def trace(self, part: Array) -> Array:
        return self.diagonal(part).sum(axis=-1)

    def largest(self, values: Array) -> float:
        """Of the values of all ranks, none of which is negative."""
        return max(self.team.gather(float(values.max(initial=0))))

    def dot(self, first: Array, second: Array) -> float:
        """The sum of the elementwise product of two parts, in the same order on any ranks."""
        return float(self.vector(np.vecdot(first, second).real).sum()) / self.cells

    def transposed(self, part: Array) -> Array:
        """The part of the transposes of square matrices."""
        shapes = [(*part.shape[:-2], x.stop - x.start, len(self)) for x in self.slabs]
        columns = self.team.all_to_all([part[..., slab] for slab in self.slabs], shapes)
        return np.concatenate(
            list(map(adjoint, columns)), axis=-1, out=np.empty_like(part, order="C")
        )

    def reduce_scatter(self, term: Array) -> Array:
        """The part of a sum over ranks, to which this one adds a whole `term` of its own."""
        shapes = [self.part(term).shape] * self.team.size
        parts = self.team.all_to_all([term[..., slab, :] for slab in self.slabs], shapes)
        return sum(parts[1:], parts[0].copy())
