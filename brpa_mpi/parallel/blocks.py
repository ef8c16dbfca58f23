"""Matrices that translational symmetry cuts into blocks, one for each momentum transfer q.

Ranks divide the blocks instead of the rows. A *part* is then [..., own block, x, y], and it offers
what the screening asks of `Rows`, so that one solver serves both.
"""

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team


class Blocks(Rows):
    """Each block stands for so many `multiplicities` of equivalent ones. Sums are for one cell."""

    def __init__(self, team: Team, size: int, multiplicities: Array, cells: int) -> None:
        super().__init__(Team(), size, cells=cells)  # a rank has all the rows of its blocks
        self.team, self._multiplicities = team, multiplicities
        self.own_blocks = team.slab(len(multiplicities))
        self.order = size * int(multiplicities.sum())

    def whole(self, part: Array) -> Array:
        """A product joins only blocks of the same q, and this rank has those whole."""
        return part

    def gathered(self, part: Array) -> Array:
        """The blocks of all ranks, held once on each node."""
        shape = (*part.shape[:-3], len(self._multiplicities), *part.shape[-2:])
        every, own = self.team.shared.empty(shape, part.dtype), np.s_[..., self.own_blocks, :]
        every[..., self.own_blocks, :, :] = part
        return self.team.shared.assemble(every, own)

    def summed(self, values: Array) -> Array:
        """Over all q, from values[..., own block], in the same order on any ranks."""
        every = np.zeros((*values.shape[:-1], len(self._multiplicities)))
        every[..., self.own_blocks] = values.real
        return self.team.sum(every) @ self._multiplicities / self.cells

    def trace(self, part: Array) -> Array:
        return self.summed(np.trace(part, axis1=-2, axis2=-1))

    def dot(self, first: Array, second: Array) -> float:
        return float(self.summed(np.vecdot(first, second).real.sum(axis=-1, dtype=float)).sum())

    def transposed(self, part: Array) -> Array:
        return np.ascontiguousarray(adjoint(part))
