"""The correlation's fitted integrals, B[p, q, P] = sum_Q (pq|Q) X[Q, P] with X X^T = (P|Q)^-1."""

from itertools import pairwise
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, even_width
from brpa_mpi.molecules.fitted_pairs import FittedPairs
from brpa_mpi.molecules.three_index import FLOPS_PER_INTEGRAL, Pairs, ThreeIndexIntegrals
from brpa_mpi.parallel.team import Team

_PAIRS_PER_BLOCK = 700
# Fitting functions that are transformed together: enough for GEMM, yet several chunks for a rank.
_NARROWEST, _WIDEST, _CHUNKS_PER_RANK = 32, 128, 6


def fitted_vertex(team: Team, pairs: Pairs, auxmol: Any, left: Array, right: Array) -> Array:
    """B for the orbitals with these AO coefficients. Ranks split Q, and then pq. Collective."""
    integrals, size = ThreeIndexIntegrals(pairs, auxmol), auxmol.nao
    vertex = team.shared.zeros((left.shape[1], right.shape[1], size))
    offsets = auxmol.ao_loc
    edges = np.searchsorted(offsets, range(0, size, _chunk_width(size, team.size)))
    for first, last in team.deal(list(pairwise(np.unique([*edges, auxmol.nbas]).tolist()))):
        chunk = integrals.compute(pairs.runs, first, last).T.copy()
        vertex[:, :, offsets[first] : offsets[last]] = _transformed(pairs, chunk, left, right)
    team.shared.add_up(vertex)

    def padded_whitening() -> Array:
        kept, triangle = integrals.whitening()
        whitening = np.zeros((size, size))
        whitening[kept, : len(kept)] = triangle
        return whitening

    rows, whitening = vertex.reshape(-1, size), team.on_root(padded_whitening, shared=True)
    written = np.zeros(len(rows), bool)
    for part in team.own_blocks(len(rows), even_width(len(rows), _PAIRS_PER_BLOCK)):
        written[part] = True
        rows[part] = rows[part] @ whitening
    team.shared.assemble(rows, written)
    return vertex


def stored_vertex(fit: FittedPairs, size: int, left: Array, right: Array) -> Array:
    """As `fitted_vertex`, for `size` fitting functions whose integrals are at hand. Collective."""
    vertex = fit.team.shared.zeros((left.shape[1], right.shape[1], size))
    for chunk, columns in zip(fit.chunks, fit.columns, strict=True):
        vertex[:, :, columns] = _transformed(fit.pairs, chunk, left, right)
    return fit.team.shared.add_up(vertex)


def _transformed(pairs: Pairs, chunk: Array, left: Array, right: Array) -> Array:
    """[p, q, P] from chunk[mn, P]."""
    half = pairs.half_transform(chunk, np.ascontiguousarray(left))
    block = right.T @ half.reshape(len(half), -1)
    return block.reshape(right.shape[1], *half.shape[1:]).swapaxes(0, 1)


def _chunk_width(auxiliary: int, ranks: int) -> int:
    widest = np.clip(auxiliary // (_CHUNKS_PER_RANK * max(ranks, 2)), _NARROWEST, _WIDEST)
    return even_width(auxiliary, int(widest))


def vertex_bytes(pairs: Pairs, auxiliary: int, left: int, ranks: int) -> float:
    """The work arrays of `fitted_vertex` on one rank, for so many orbitals on the left."""
    chunk = 8.0 * _chunk_width(auxiliary, ranks) * (2 * pairs.count + 3 * left * pairs.mol.nao)
    return max(chunk, 32.0 * auxiliary**2)


def stored_vertex_flops(pairs: Pairs, auxiliary: int, left: int, right: int) -> float:
    """The time of `stored_vertex`, in DGEMM flops."""
    return 3.0 * auxiliary * left * (2 * pairs.count + pairs.mol.nao * right)


def vertex_flops(pairs: Pairs, auxiliary: int, left: int, right: int) -> float:
    """The time of `fitted_vertex`, in DGEMM flops."""
    transformation = stored_vertex_flops(pairs, auxiliary, left, right)
    whitening = 2.4 * left * right * auxiliary
    return transformation + auxiliary * (FLOPS_PER_INTEGRAL * pairs.count + whitening)
