"""The items of the cubic exchange: tiles of the sites (u, v) with v >= u, since K is symmetric."""

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask

# The rows fill whole SIMD vectors, and make K a GEMM. Stored loops depend on both numbers.
TILE_ROWS, TILE_COLUMNS = 16, 512

Tile = tuple[slice, slice]


def _triangle(size: int, height: int, width: int) -> list[Tile]:
    """The upper triangle, with the widest tiles first."""
    tiles = [
        (rows, slice(start, min(start + width, size)))
        for rows in blocks(size, height)
        for start in range(rows.start, size, width)
    ]
    return sorted(tiles, key=lambda tile: tile[1].start - tile[1].stop)


def tiles(size: int) -> list[Tile]:
    return _triangle(size, TILE_ROWS, TILE_COLUMNS)


def strips(size: int) -> list[Tile]:
    """The items of a stored loop whose label lacks "by tiles"."""
    return _triangle(size, int(np.clip(12_000 // size, 2, min(16, 2 + size // 8))), size)


def tile_core(task: ExchangeTask, rows: slice, columns: slice) -> Array:
    """K[p, q], with one of each pair and its mirror. q = p is its own mirror, and is halved."""
    core: Array = np.array(task.core.block(rows, columns), task.dtype, order="C")
    core = core.reshape(core.shape[0] * core.shape[1], -1)
    if columns.start == rows.start:
        # The rounding in K cancels only over whole blocks of times, so make them symmetric first.
        square = core[:, : len(core)]
        # Ordered by time first, a q is kept or dropped for nearly all the lanes at once.
        rank = np.arange(len(core)).reshape(len(task.core.times), -1).T.ravel()
        square[:] = (square + square.T) / 2 * np.heaviside(rank - rank[:, None], 0.5)
    return core
