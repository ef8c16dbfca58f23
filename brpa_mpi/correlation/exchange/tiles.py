"""The items of the cubic exchange: tiles of the sites (u, v) with v >= u, since K is symmetric."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array, blocks

# The rows fill whole SIMD vectors. The columns, a multiple of them, repay the filling, and still
# leave some ten tiles a rank at 16 sites a rank. Stored loops depend on both numbers.
TILE_ROWS, TILE_COLUMNS = 16, 64


class Tile(NamedTuple):
    rows: slice
    columns: slice

    @property
    def pairs(self) -> float:
        """How many pairs of sites it has with v >= u."""
        height, width = (x.stop - x.start for x in self)
        return height * (width - height / 2 * (self.rows.start == self.columns.start))


def tiles(size: int) -> list[Tile]:
    """Column by column from the top, so that what depends on the columns serves many tiles."""
    return [
        Tile(rows, slice(max(rows.start, columns.start), columns.stop))
        for columns in blocks(size, TILE_COLUMNS)
        for rows in blocks(columns.stop, TILE_ROWS)
    ]


def _wide_tiles(size: int, height: int, width: int) -> list[Tile]:
    found = [
        Tile(rows, slice(start, min(start + width, size)))
        for rows in blocks(size, height)
        for start in range(rows.start, size, width)
    ]
    return sorted(found, key=lambda tile: tile.columns.start - tile.columns.stop)


def _strips(size: int) -> list[Tile]:
    return _wide_tiles(size, int(np.clip(12_000 // size, 2, min(16, 2 + size // 8))), size)


# A loop's label ends in one of these, which says what its items are. New loops use the first.
TILINGS: dict[str, Callable[[int], list[Tile]]] = {
    " by regions": tiles,
    " by tiles": lambda size: _wide_tiles(size, 16, 512),
    "": _strips,
}


def region(items: list[Tile], weights: Array, rank: int, ranks: int) -> Array:
    """Which `items` fall to `rank`, if all ranks get compact regions of about equal weight.

    A rank needs the sites of its region's rows and columns, so about N sqrt(2 / ranks) of them. By
    recursive bisection, neighbouring ranks also get neighbouring regions.
    """
    corners = np.array([[tile.rows.start, tile.columns.stop] for tile in items])
    chosen = np.arange(len(items))
    while ranks > 1 and len(chosen):
        along = int(np.ptp(corners[chosen], axis=0).argmax())
        chosen = chosen[np.lexsort((corners[chosen, 1 - along], corners[chosen, along]))]
        lower, centres = ranks // 2, weights[chosen].cumsum() - weights[chosen] / 2
        first = centres < weights[chosen].sum() * lower / ranks
        if rank < lower:
            chosen, ranks = chosen[first], lower
        else:
            chosen, rank, ranks = chosen[~first], rank - lower, ranks - lower
    return np.sort(chosen)


def tile_core(block: Array, tile: Tile, dtype: type) -> Array:
    """K[p, q] from K[u, k, v, l], with one of each pair and its mirror. q = p is halved."""
    height, times = block.shape[:2]
    core: Array = np.array(block, dtype, order="C").reshape(height * times, -1)
    if tile.columns.start == tile.rows.start:
        # The rounding in K cancels only over whole blocks of times, so make them symmetric first.
        square = core[:, : len(core)]
        # Ordered by time first, a q is kept or dropped for nearly all the lanes at once.
        rank = np.arange(len(core)).reshape(times, -1).T.ravel()
        square[:] = (square + square.T) / 2 * np.heaviside(rank - rank[:, None], 0.5)
    return core
