"""Density-fitted Coulomb and exchange matrices, with the fitting index divided among the ranks.

With (mn|ls) = sum_P B[mn, P] B[ls, P] and a density D = sum_i c_i c_i^T,

    J[m, n] = sum_P B[mn, P] tr(B[P] D),    K[m, n] = sum_iP X[m, i, P] X[n, i, P],

where X[m, i, P] = sum_l B[ml, P] c_i[l]. Both are sums over P, so a rank needs only its own P.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.hamiltonian.factorised import decompose
from brpa_mpi.molecules.three_index import FLOPS_PER_INTEGRAL, Pairs, Run, ThreeIndexIntegrals
from brpa_mpi.parallel.rows import FEW_RANKS
from brpa_mpi.parallel.team import Team

_CHUNK_FUNCTIONS = 128  # one function's rows of a chunk then stay in the cache for their GEMM
_BATCH_BYTES = 25e6  # of integrals on their way to the ranks that keep them
_DENSITY_ROUNDING = 1e-13  # relative to the largest element


def density_factors(density: Array) -> tuple[Array, Array]:
    """Rows c_i and signs s_i with density = sum_i s_i c_i c_i^T: one row for each orbital."""
    return decompose(density, _DENSITY_ROUNDING * np.abs(density).max())


class FittedJK:
    """Made and called collectively."""

    def __init__(self, pairs: Pairs, auxmol: Any, omega: float | None, team: Team) -> None:
        self._pairs, self._team = pairs, team
        integrals = ThreeIndexIntegrals(pairs, auxmol, omega)
        kept, whitening = team.on_root(integrals.whitening, shared=True)
        # On few ranks the chunks, and so their rounding, are the same as on one.
        widest = math.ceil(len(kept) / team.size) if team.size > FEW_RANKS else len(kept)
        chunks = blocks(len(kept), even_width(len(kept), min(widest, _CHUNK_FUNCTIONS)))
        owned = [chunks[part] for part in team.gather(team.slab(len(chunks)))]
        widths = [chunk.stop - chunk.start for chunk in owned[team.rank]]
        self._chunks = [np.empty((pairs.count, width)) for width in widths]  # B[pair, P]
        # The whitening mixes all P, so ranks compute whole rows of B and then trade their parts.
        rounds = math.ceil(8 * pairs.count * auxmol.nao / (_BATCH_BYTES * team.size))
        batches = _equal_batches(pairs, rounds * team.size)
        for turn in blocks(len(batches), team.size):
            raw = integrals.compute(batches[turn][team.rank][0], 0, auxmol.nbas)[kept].T
            outgoing = [_whitened(raw, whitening, parts) for parts in owned]
            places = [rows for _, rows in batches[turn]]
            shapes = [(rows.stop - rows.start, sum(widths)) for rows in places]
            for rows, part in zip(places, team.all_to_all(outgoing, shapes), strict=True):
                for chunk, end in zip(self._chunks, np.cumsum(widths), strict=True):
                    chunk[rows] = part[:, end - chunk.shape[1] : end]

    def __call__(self, densities: Array, with_k: bool, single: bool = False) -> Array:
        """[J, K] for each symmetric density. With `single`, K is good to about seven digits."""
        matrices = np.zeros((2, *densities.shape))
        for density, coulomb, exchange in zip(densities, *matrices, strict=True):
            folded, potential = self._pairs.fold(density), np.zeros(self._pairs.count)
            for chunk in self._chunks:
                potential += chunk @ (folded @ chunk)
            coulomb += self._pairs.unfold(potential)
            if with_k:
                rows, signs = density_factors(density)
                for sign in np.unique(signs):
                    coeff = np.array(rows[signs == sign].T, "f4" if single else "f8", order="C")
                    for chunk in self._chunks:
                        half = self._pairs.half_transform(chunk, coeff).reshape(len(coeff), -1)
                        exchange += sign * (half @ half.T)
        return self._team.sum(matrices)


def _equal_batches(pairs: Pairs, count: int) -> list[tuple[Sequence[Run], slice]]:
    """The runs in `count` batches, some perhaps empty, each with the places of its pairs."""
    starts = [run.places.start for run in pairs.runs] + [pairs.count]
    edges = np.searchsorted(starts, np.linspace(0, pairs.count, count + 1))
    return [(pairs.runs[a:b], slice(starts[a], starts[b])) for a, b in pairwise(edges)]


def _whitened(raw: Array, whitening: Array, chunks: Sequence[slice]) -> Array:
    """These columns of raw @ whitening, which is upper triangular."""
    products = [raw[:, : chunk.stop] @ whitening[: chunk.stop, chunk] for chunk in chunks]
    return np.hstack([raw[:, :0], *products])


def fit_bytes(pairs: Pairs, auxiliary: int, occupied: int, ranks: int) -> float:
    """What a FittedJK takes on one rank: its share of B, and its largest work array."""
    share = min(auxiliary, auxiliary / ranks + _CHUNK_FUNCTIONS * (ranks > 1))
    setting_up = 4 * min(_BATCH_BYTES, 8.0 * pairs.count * auxiliary) + 24.0 * auxiliary**2
    half = 16.0 * pairs.mol.nao * occupied * min(auxiliary, _CHUNK_FUNCTIONS)
    return 8.0 * pairs.count * share + max(setting_up, half)


def fit_flops(pairs: Pairs, auxiliary: int, occupied: int, builds: float) -> float:
    """The time to set up a FittedJK and to call it so often, in DGEMM flops."""
    setting_up = pairs.count * (FLOPS_PER_INTEGRAL + 1.3 * auxiliary)
    memory_traffic = 200.0 * pairs.count
    exchange = occupied * (5.0 * pairs.count + 1.2 * pairs.mol.nao**2)
    return auxiliary * (setting_up + builds * (memory_traffic + exchange))
