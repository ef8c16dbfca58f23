"""DIIS (Anderson mixing) for a fixed-point iteration x <- x + f(x)."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array


class Diis:
    """Extrapolates from the last `depth` steps.

    Each rank may hold its own part of x, and so of the history; `reduce` then sums over ranks.
    The history holds differences, whose rounding only perturbs the search direction, so single
    precision (`dtype`) halves its memory at no cost in the final accuracy.
    """

    def __init__(
        self,
        depth: int,
        mixing: float = 1.0,
        reduce: Callable[[Array], Array] = lambda array: array,
        dtype: type = np.float64,
    ) -> None:
        self._depth, self._mixing, self._reduce, self._dtype = depth, mixing, reduce, dtype
        self._count = 0
        self._last: tuple[Array, Array] | None = None  # f, and the move that followed it
        self._overlaps = np.zeros((depth, depth))

    def move(self, update: Array) -> Array:
        """What to add to x, given f(x). The caller must add it before the next call."""
        f: Array = update.astype(self._dtype, copy=False)
        move = self._mixing * f
        if self._last is None:
            self._changes: Array = np.empty((self._depth, *f.shape), self._dtype)
            self._steps = np.empty_like(self._changes)
        else:
            weights = self._weights(f, *self._last)
            for weight, step in zip(weights, self._steps, strict=False):
                move -= weight * step
        self._last = f, move
        return move

    def _weights(self, f: Array, last_f: Array, last_move: Array) -> Array:
        """Record the newest difference, and minimise |f - weights . changes|."""
        slot = self._count % self._depth
        self._count += 1
        used = min(self._count, self._depth)
        change = np.subtract(f, last_f, out=self._changes[slot])
        np.multiply(change, self._mixing, out=self._steps[slot])
        self._steps[slot] += last_move
        changes = self._changes[:used]
        # Row by row, then in float64: the weights must not depend on how ranks split the rows.
        axes = tuple(range(1, f.ndim))
        dots = [np.vecdot(changes, other).sum(axis=axes, dtype=float) for other in (change, f)]
        overlaps, target = self._reduce(np.array(dots))
        self._overlaps[slot, :used] = self._overlaps[:used, slot] = overlaps
        norms = np.sqrt(self._overlaps.diagonal()[:used]) + 1e-150
        cosines = self._overlaps[:used, :used] / np.outer(norms, norms)
        ridge = 300 * float(np.finfo(self._dtype).eps) * np.eye(used)
        return (np.linalg.solve(cosines + ridge, target / norms) / norms).astype(self._dtype)
