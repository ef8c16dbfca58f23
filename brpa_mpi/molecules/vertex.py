"""The correlation's fitted integrals, B[p, q, P] = sum_Q (pq|Q) X[Q, P] with X X^T = (P|Q)^-1."""

from itertools import pairwise
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, even_width
from brpa_mpi.molecules.three_index import FLOPS_PER_INTEGRAL, Pairs, ThreeIndexIntegrals
from brpa_mpi.parallel.team import Team

_PAIRS_PER_BLOCK = 700
# Fitting functions that are transformed together: enough for GEMM, yet several chunks for a rank.
_NARROWEST, _WIDEST, _CHUNKS_PER_RANK = 32, 128, 6


def fitted_vertex(team: Team, pairs: Pairs, auxmol: Any, left: Array, right: Array) -> Array:
    """B for the orbitals with these AO coefficients. Ranks split Q, and then pq. Collective."""
    integrals, size = ThreeIndexIntegrals(pairs, auxmol), auxmol.nao
    vertex = team.shared.zeros((left.shape[1], right.shape[1], size))
    offsets, left = auxmol.ao_loc, np.ascontiguousarray(left)
    edges = np.searchsorted(offsets, range(0, size, _chunk_width(size, team.size)))
    for first, last in team.deal(list(pairwise(np.unique([*edges, auxmol.nbas]).tolist()))):
        half = pairs.half_transform(integrals.compute(pairs.runs, first, last).T.copy(), left)
        block = (right.T @ half.reshape(len(half), -1)).reshape(-1, *half.shape[1:])
        vertex[:, :, offsets[first] : offsets[last]] = block.swapaxes(0, 1)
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


def _chunk_width(auxiliary: int, ranks: int) -> int:
    widest = np.clip(auxiliary // (_CHUNKS_PER_RANK * max(ranks, 2)), _NARROWEST, _WIDEST)
    return even_width(auxiliary, int(widest))


def vertex_bytes(pairs: Pairs, auxiliary: int, left: int, ranks: int) -> float:
    """The work arrays of `fitted_vertex` on one rank, for so many orbitals on the left."""
    chunk = 8.0 * _chunk_width(auxiliary, ranks) * (2 * pairs.count + 3 * left * pairs.mol.nao)
    return max(chunk, 32.0 * auxiliary**2)


def vertex_flops(pairs: Pairs, auxiliary: int, left: int, right: int) -> float:
    """The time of `fitted_vertex`, in DGEMM flops."""
    transformation = 3.0 * left * (2 * pairs.count + pairs.mol.nao * right)
    whitening = 2.4 * left * right * auxiliary
    return auxiliary * (FLOPS_PER_INTEGRAL * pairs.count + transformation + whitening)
