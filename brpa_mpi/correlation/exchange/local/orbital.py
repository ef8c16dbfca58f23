"""A localised orbital with its factors, and the store from which any rank reads them all."""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel.divided import TeamArray, team_array


@dataclass(frozen=True)
class Sizes:
    """Norms in an orbital's virtual basis, over that of a typical B[i]."""

    of_factors: Array  # [factor, vector], times the root of the factor's lambda over the first
    reach: Array  # [vector]: how strongly the orbital is excited to it, over all factors
    importance: Array  # [factor, vector]: a guess at the most that it matters to any pair


@dataclass(frozen=True)
class LocalOrbital:
    """The factors are B, then the S_k. Each keeps as many of the leading vectors as it needs."""

    basis: Array  # U[vector, a]
    factors: list[Array]  # [vector, x]
    sizes: Sizes


def leading(importance: Array, threshold: float | Array) -> Array:
    """How many vectors, along the last axis, include all whose importance exceeds `threshold`."""
    positions = np.arange(1, importance.shape[-1] + 1)
    return ((importance > threshold) * positions).max(axis=-1, initial=0)


class LocalOrbitals:
    """All orbitals of a channel, divided among the nodes as `vertex` is.

    It is made collectively, and empties each rank's `own`.
    """

    def __init__(self, own: dict[int, LocalOrbital], vertex: TeamArray) -> None:
        team, (count, virtuals, size) = vertex.team, vertex.shape
        found = {i: (list(map(len, [x.basis, *x.factors])), x.sizes) for i, x in own.items()}
        found = {i: outline for part in team.gather(found) for i, outline in part.items()}
        self.sizes = [found[i][1] for i in range(count)]
        counts = np.array([found[i][0] for i in range(count)])
        self.ranks = counts[:, 0]
        self._basis_rows, self._factor_rows = _ranges(counts[:, :1]), _ranges(counts[:, 1:])
        self._bases = team_array(team, (self.ranks.sum(), virtuals), vertex.dtype)
        self._factors = team_array(team, (counts[:, 1:].sum(), size), vertex.dtype)
        while own:
            i, orbital = own.popitem()
            self._bases[self._basis_rows[i][0]] = orbital.basis
            for rows, factor in zip(self._factor_rows[i], orbital.factors, strict=True):
                self._factors[rows] = factor
        self._bases.publish()
        self._factors.publish()

    def basis(self, i: int) -> Array:
        return self._bases[self._basis_rows[i][0]]

    def factor(self, i: int, k: int, count: int) -> Array:
        """The first `count` vectors of a factor."""
        start = self._factor_rows[i][k].start
        return self._factors[start : start + count]

    def __getitem__(self, i: int) -> LocalOrbital:
        factors = [self._factors[rows] for rows in self._factor_rows[i]]
        return LocalOrbital(self.basis(i), factors, self.sizes[i])


def _ranges(counts: Array) -> list[list[slice]]:
    """The rows of matrices with counts[i, k] of them, which lie end to end."""
    stops = counts.cumsum().reshape(counts.shape)
    ends = zip((stops - counts).tolist(), stops.tolist(), strict=True)
    return [list(map(slice, *row)) for row in ends]
