"""A stack of square matrices, divided so that each rank works within one or two of them.

`Rows` gives a rank a few rows of every matrix. On many ranks those make thin, slow products, and
each node must receive the whole stack. Here the matrices lie end to end, and a rank has one long
run of their rows, its *strip*.
"""

from collections.abc import Iterator

import numpy as np

from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.parallel.rows import FEW_RANKS, Rows

_BLOCK_ROWS = 256  # enough for a product to repay BLAS's packing of the other matrix


class Strips:
    """A strip is [row, column]. Methods are collective unless they say not."""

    def __init__(self, rows: Rows, count: int) -> None:
        self.rows, self.shape, team, size = (
            rows,
            (count, rows.size, rows.size),
            rows.team,
            rows.size,
        )
        width = even_width(size, _BLOCK_ROWS) if size > _BLOCK_ROWS else size
        width += width % 2  # BLAS is slower on an odd number of rows
        starts = [m * size + block.start for m in range(count) for block in blocks(size, width)]
        if team.size <= FEW_RANKS:
            share, ends = team.slab(len(starts)), [*starts, count * size]
            own = slice(ends[share.start], ends[share.stop])
        else:
            own, starts = team.slab(count * size), list(range(0, count * size, size))
        self._own = own
        inner = [start for start in starts if own.start < start < own.stop]
        self._edges = sorted({own.start, *inner, own.stop})
        self._written = np.zeros((count, size), bool)
        self._written.reshape(-1)[own] = True

    def blocks(self) -> Iterator[tuple[int, slice, slice]]:
        """The matrix of each block, its rows there, and its place in the strip. Not collective."""
        for start, stop in zip(self._edges, self._edges[1:], strict=False):
            m, first = divmod(start, self.rows.size)
            place = slice(start - self._own.start, stop - self._own.start)
            yield m, slice(first, first + stop - start), place

    def view(self, stack: Array) -> Array:
        """This rank's strip of a whole stack. Not collective."""
        return stack.reshape(-1, self.rows.size)[self._own]

    def diagonal(self) -> tuple[Array, Array]:
        """The index of the diagonal elements in a strip. Not collective."""
        places = np.arange(self._own.start, self._own.stop)
        return places - self._own.start, places % self.rows.size

    def publish(self, strip: Array, stack: Array) -> Array:
        """Fill the shared `stack`, as far as each rank needs the matrices that its strip meets."""
        shared = self.rows.team.shared
        shared.synchronise(stack)
        self.view(stack)[:] = strip
        return shared.assemble(stack, self._written, self._written.any(axis=1))

    def gather_rows(self, stack: Array) -> Array:
        """Once ranks have written their `view`s of `stack`: this rank's part of it, as a view."""
        own = np.s_[:, self.rows.own]
        return self.rows.team.shared.assemble(stack, self._written, own)[own]

    def gather_matrices(self, stack: Array) -> Array:
        """Once ranks have written their parts of `stack`: as `publish`."""
        wanted = self._written.any(axis=1)
        return self.rows.team.shared.assemble(stack, np.s_[:, self.rows.own], wanted)

    def from_part(self, part: Array) -> Array:
        """The strip of a stack, from its part. On one rank it is a view."""
        if self.rows.team.size == 1:
            return self.view(part)
        stack, own = self.rows.team.shared.empty(self.shape, part.dtype), np.s_[:, self.rows.own]
        stack[own] = part
        return self.view(self.rows.team.shared.assemble(stack, own, self._written)).copy()

    def to_part(self, strip: Array) -> Array:
        """The inverse of `from_part`."""
        if self.rows.team.size == 1:
            return strip.reshape(self.shape)
        stack = self.rows.team.shared.empty(self.shape, strip.dtype)
        self.view(stack)[:] = strip
        return self.gather_rows(stack).copy()
