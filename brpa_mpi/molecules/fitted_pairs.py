"""Fitted integrals over the basis functions, B[mn, P] with (mn|ls) = sum_P B[mn, P] B[ls, P].

This is a molecule's largest array. It holds only the pairs that matter, and each rank holds only
its own P, in chunks that are transformed one at a time.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.molecules.three_index import FLOPS_PER_INTEGRAL, Pairs, Run, ThreeIndexIntegrals
from brpa_mpi.parallel.rows import FEW_RANKS
from brpa_mpi.parallel.team import Team

_CHUNK_FUNCTIONS = 128  # one function's rows of a chunk then stay in the cache for their GEMM
_BATCH_BYTES = 25e6  # of integrals on their way to the ranks that keep them


class FittedPairs:
    """Made collectively. This rank's `chunks` are the `columns` of B."""

    def __init__(self, pairs: Pairs, auxmol: Any, omega: float | None, team: Team) -> None:
        self.pairs, self.team = pairs, team
        integrals = ThreeIndexIntegrals(pairs, auxmol, omega)
        kept, whitening = team.on_root(integrals.whitening, shared=True)
        # On few ranks the chunks, and so their rounding, are the same as on one.
        widest = math.ceil(len(kept) / team.size) if team.size > FEW_RANKS else len(kept)
        columns = blocks(len(kept), even_width(len(kept), min(widest, _CHUNK_FUNCTIONS)))
        owned = [columns[part] for part in team.gather(team.slab(len(columns)))]
        self.columns = owned[team.rank]
        widths = [chunk.stop - chunk.start for chunk in self.columns]
        self.chunks = [np.empty((pairs.count, width)) for width in widths]
        # The whitening mixes all P, so ranks compute whole rows of B and then trade their parts.
        rounds = math.ceil(8 * pairs.count * auxmol.nao / (_BATCH_BYTES * team.size))
        batches = _equal_batches(pairs, rounds * team.size)
        for turn in blocks(len(batches), team.size):
            raw = integrals.compute(batches[turn][team.rank][0], 0, auxmol.nbas)[kept].T
            outgoing = [_whitened(raw, whitening, parts) for parts in owned]
            places = [rows for _, rows in batches[turn]]
            shapes = [(rows.stop - rows.start, sum(widths)) for rows in places]
            for rows, part in zip(places, team.all_to_all(outgoing, shapes), strict=True):
                for chunk, end in zip(self.chunks, np.cumsum(widths), strict=True):
                    chunk[rows] = part[:, end - chunk.shape[1] : end]


def _equal_batches(pairs: Pairs, count: int) -> list[tuple[Sequence[Run], slice]]:
    """The runs in `count` batches, some perhaps empty, each with the places of its pairs."""
    starts = [run.places.start for run in pairs.runs] + [pairs.count]
    edges = np.searchsorted(starts, np.linspace(0, pairs.count, count + 1))
    return [(pairs.runs[a:b], slice(starts[a], starts[b])) for a, b in pairwise(edges)]


def _whitened(raw: Array, whitening: Array, chunks: Sequence[slice]) -> Array:
    """These columns of raw @ whitening, which is upper triangular."""
    products = [raw[:, : chunk.stop] @ whitening[: chunk.stop, chunk] for chunk in chunks]
    return np.hstack([raw[:, :0], *products])


def fitted_pairs_bytes(pairs: Pairs, auxiliary: int, orbitals: int, ranks: int) -> float:
    """On one rank: its share of B, and the work arrays to make it or take it to `orbitals`."""
    share = min(auxiliary, auxiliary / ranks + _CHUNK_FUNCTIONS * (ranks > 1))
    setting_up = 4 * min(_BATCH_BYTES, 8.0 * pairs.count * auxiliary) + 24.0 * auxiliary**2
    half = 16.0 * pairs.mol.nao * orbitals * min(auxiliary, _CHUNK_FUNCTIONS)
    return 8.0 * pairs.count * share + max(setting_up, half)


def fitted_pairs_flops(pairs: Pairs, auxiliary: int) -> float:
    """The time to make B, in DGEMM flops."""
    return auxiliary * pairs.count * (FLOPS_PER_INTEGRAL + 1.3 * auxiliary)
