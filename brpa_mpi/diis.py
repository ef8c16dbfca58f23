"""DIIS (Anderson mixing) for a fixed-point iteration x <- x + f(x)."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array

_RIDGE = 300  # rounding units on the diagonal, which keep a dependent history solvable


def _as_real(array: Array) -> Array:
    return np.ascontiguousarray(array).view(array.real.dtype)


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
        self._last: Array | None = None  # f
        self._overlaps = np.zeros((depth, depth))

    def move(self, update: Array, before: Array | None = None) -> Array:
        """What to add to x, given f(x). The caller must add it before the next call reuses it.

        If a constant was just added to f, `before` is f(x) without it. That keeps the history.
        """
        if np.iscomplexobj(update):  # real weights keep Hermitian matrices so
            move = self.move(_as_real(update), None if before is None else _as_real(before))
            return move.view(np.result_type(move, np.complex64))
        width = max(1, update.shape[-1])  # a rank's part may be empty
        f: Array = update.astype(self._dtype, copy=False).reshape(-1, width)
        weights: Array = np.zeros(0)
        if self._last is None:
            self._changes: Array = np.empty((self._depth, *f.shape), self._dtype)
            self._steps, self._move = np.empty_like(self._changes), np.empty_like(f)
        else:
            weights = self._weights(
                f, (f if before is None else before.reshape(f.shape)) - self._last
            )
        np.multiply(f, self._mixing, out=self._move)
        for weight, step in zip(weights, self._steps, strict=False):
            self._move -= weight * step
        self._last = f
        return self._move.reshape(update.shape)

    def _weights(self, f: Array, change: Array) -> Array:
        """Record the newest difference, and minimise |f - weights . changes|."""
        slot = self._count % self._depth
        self._count += 1
        used = min(self._count, self._depth)
        self._changes[slot] = change
        np.multiply(change, self._mixing, out=self._steps[slot])
        self._steps[slot] += self._move
        # Row by row, then in float64: the weights must not depend on how ranks split the rows.
        dots = np.array([np.vecdot(self._changes[:used], x) for x in (change, f)], dtype=float)
        overlaps, target = self._reduce(dots.sum(axis=2))
        self._overlaps[slot, :used] = self._overlaps[:used, slot] = overlaps
        norms = np.sqrt(self._overlaps.diagonal()[:used]) + 1e-150
        cosines = self._overlaps[:used, :used] / np.outer(norms, norms)
        ridge = _RIDGE * float(np.finfo(self._dtype).eps) * np.eye(used)
        return (np.linalg.solve(cosines + ridge, target / norms) / norms).astype(self._dtype)
