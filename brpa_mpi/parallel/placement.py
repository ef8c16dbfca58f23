"""Which ranks factorise each matrix of a stack, and the exchange between them and the rows."""

import math
from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel.rows import Rows

# Smaller matrices gain little from several cores. They stay serial, and so keep their bits.
LARGE_SIZE = 768
# One rank of ScaLAPACK takes 1.2 times LAPACK's time, and two gain little.
_FEWEST_IN_GRID = 4
# With fewer rows than this for each rank along a grid's side, messages cost more than work saves.
_ROWS_IN_GRID = 192
_BLOCK = 64  # the most rows and columns that are dealt together: enough for GEMM

ALONE = 1, 1


def grid_shape(size: int, ranks: int, forced: bool = False) -> tuple[int, int]:
    """The grid for one matrix that may have `ranks`, or ALONE where LAPACK does better."""
    if not forced and (size < LARGE_SIZE or ranks < _FEWEST_IN_GRID):
        return ALONE
    side = max(1, size // (2 if forced else _ROWS_IN_GRID))
    height = min(math.isqrt(ranks), side)
    return height, min(ranks // height, side)


class Placement:
    """Each of `count` matrices gets a grid of ranks of its own, with one `shape`.

    Blocks of rows are dealt in turn to the grid's rows, and blocks of columns to its columns: the
    block-cyclic layout of ScaLAPACK. A grid of one rank holds its matrix whole.
    """

    def __init__(self, rows: Rows, count: int, shape: tuple[int, int]) -> None:
        self.rows, self.shape, team = rows, shape, rows.team
        rounds = max(2, math.ceil(rows.size / (_BLOCK * max(shape))))
        self.block = max(1, math.ceil(rows.size / (rounds * max(shape))))  # for even shares
        # rank: (matrix, row and column in its grid). Grids lie far apart, to spread over the nodes.
        self._seats = {
            matrix * team.size // count + offset: (matrix, *divmod(offset, shape[1]))
            for matrix in range(count)
            for offset in range(math.prod(shape))
        }
        self._seat = self._seats.get(team.rank)
        self.matrix = self._seat[0] if self._seat else None  # the one that this rank works on
        self.leads = self._seat is not None and self._seat[1:] == (0, 0)
        turns = np.arange(rows.size) // self.block
        self._rows, self._columns = (
            [np.flatnonzero(turns % side == place) for place in range(side)] for side in shape
        )

    def own_indices(self) -> tuple[Array, Array]:
        """The rows and the columns of its matrix that this rank holds."""
        if self._seat is None:
            return np.arange(0), np.arange(0)
        return self._rows[self._seat[1]], self._columns[self._seat[2]]

    def from_rows(self, parts: Array) -> Array:
        """This rank's elements of its matrix, as a new array. Collective."""
        outgoing = [parts[0, :0]] * self.rows.team.size
        for rank, place in self._places_in_part().items():
            outgoing[rank] = parts[place]
        width = len(self.own_indices()[1])
        shapes = [(x.stop - x.start, width) for x in self._runs_by_rank()]
        pieces = self.rows.team.all_to_all(outgoing, shapes)
        return np.concatenate(pieces) if self._seat else np.empty((0, 0), parts.dtype)

    def to_rows(self, own: Array, parts: Array) -> None:
        """The inverse of `from_rows`, which fills `parts`. Collective."""
        places, shapes = self._places_in_part(), [(0, 0)] * self.rows.team.size
        heights = [len(x) for x in self._rows_in_part()]
        for rank, (_, row, column) in self._seats.items():
            shapes[rank] = heights[row], len(self._columns[column])
        pieces = self.rows.team.all_to_all([own[run] for run in self._runs_by_rank()], shapes)
        for rank, place in places.items():
            parts[place] = pieces[rank]

    def _rows_in_part(self) -> list[Array]:
        """For each row of a grid, which rows of this rank's part go to it."""
        own = self.rows.own
        return [x[slice(*x.searchsorted([own.start, own.stop]))] - own.start for x in self._rows]

    def _places_in_part(self) -> dict[int, tuple[int | Array, ...]]:
        """For each rank in a grid, where its elements lie in this rank's parts."""
        if self.shape == ALONE:
            return {rank: seat[:1] for rank, seat in self._seats.items()}
        rows = self._rows_in_part()
        return {
            rank: (matrix, rows[row][:, None], self._columns[column])
            for rank, (matrix, row, column) in self._seats.items()
        }

    def _runs_by_rank(self) -> Sequence[slice]:
        """For each rank, which of this one's rows of the matrix belong to its part."""
        ends = self.own_indices()[0].searchsorted([(x.start, x.stop) for x in self.rows.slabs])
        return [slice(*pair) for pair in ends.tolist()]
