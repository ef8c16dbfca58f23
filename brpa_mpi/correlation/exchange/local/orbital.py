"""A localised orbital with its factors, and how a node comes to hold all of them once."""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel.team import Team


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


def shared_orbitals(own: dict[int, LocalOrbital], like: Array, team: Team) -> list[LocalOrbital]:
    """All orbitals in order, from each rank's `own`. They are made from `like`, a B[i, a, x]."""
    if team.size == 1:
        return [own[i] for i in range(len(like))]
    outlines = {i: (len(x.basis), [len(f) for f in x.factors], x.sizes) for i, x in own.items()}
    outlines = {i: outline for part in team.gather(outlines) for i, outline in part.items()}
    ranks, counts, sizes = zip(*(outlines[i] for i in range(len(like))), strict=True)
    bases = _shared_rows(
        {i: [x.basis] for i, x in own.items()}, np.c_[[*ranks]], like[..., 0], team
    )
    factors = _shared_rows({i: x.factors for i, x in own.items()}, np.array(counts), like, team)
    return [LocalOrbital(b, f, s) for (b,), f, s in zip(bases, factors, sizes, strict=True)]


def _shared_rows(
    own: dict[int, list[Array]], counts: Array, like: Array, team: Team
) -> list[list[Array]]:
    """Matrices with counts[i, k] rows such as those of `like`, as views of one shared array."""
    whole = team.shared.empty((int(counts.sum()), like.shape[-1]), like.dtype)
    starts = counts.cumsum().reshape(counts.shape) - counts
    written = np.zeros(len(whole), bool)
    for i, matrices in own.items():
        rows = slice(starts[i, 0], starts[i, 0] + counts[i].sum())
        whole[rows], written[rows] = np.concatenate(matrices), True
    team.shared.assemble(whole, written)
    return [
        [whole[start : start + count] for start, count in zip(*row, strict=True)]
        for row in zip(starts, counts, strict=True)
    ]
