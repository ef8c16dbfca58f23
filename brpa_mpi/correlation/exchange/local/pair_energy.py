"""The exchange energy of two localised orbitals, each in its own virtual basis.

With Z = U_i U_j^T, K = B[i] V B[j]^T and T = -sum_k lambda_k S_k[i] V S_k[j]^T,

    e_ij = -1/2 sum_ab T_ia,jb (ib|ja) = -1/2 sum T * (Z K^T Z)

Exchange swaps the virtual functions of the two, so only those count that both can reach. Each
product therefore keeps only the leading vectors that overlap the other orbital's space enough.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.local.orbital import LocalOrbital, LocalOrbitals, Sizes, leading


def pair_energies(
    first: LocalOrbital, orbitals: LocalOrbitals, j: int, strengths: Array, thresholds: Array
) -> Array:
    """e_ij for each of the rising `thresholds`. The factors of i, the `first`, include V.

    The vectors of a higher threshold lead those of the lowest, so its products serve them all.
    """
    overlap, energies = first.basis @ orbitals.basis(j).T, np.zeros(len(thresholds))
    rows, columns = _vectors_kept(first.sizes, orbitals.sizes[j], overlap, thresholds)
    if not (rows[0][0] and columns[0][0]):
        return energies
    integrals, *terms = (
        left[:m] @ orbitals.factor(j, k, n).T
        for k, (left, m, n) in enumerate(zip(first.factors, rows[0], columns[0], strict=True))
    )
    for level, ((m, *ms), (n, *ns)) in enumerate(zip(rows, columns, strict=True)):
        swapped = overlap[: max(ms), :n] @ integrals[:m, :n].T @ overlap[:m, : max(ns)]
        for strength, term, m, n in zip(strengths, terms, ms, ns, strict=True):
            if m and n:
                by_row = np.vecdot(term[:m, :n], swapped[:m, :n])
                energies[level] += strength / 2 * by_row.sum(dtype=float)
    return energies


def _vectors_kept(
    first: Sizes, second: Sizes, overlap: Array, thresholds: Array
) -> list[list[list[int]]]:
    """How many vectors each factor keeps, as [orbital][threshold][factor].

    In e_ij, Z joins each orbital's factor to the other orbital. A vector's importance is the
    norm of its own row of that product, times the norm of the other orbital's whole product.
    """
    squares, limits = np.square(overlap, dtype=float), thresholds[:, None, None]
    left = first.of_factors * np.sqrt(squares @ second.reach**2)
    right = second.of_factors * np.sqrt(first.reach**2 @ squares)
    counts = []
    for sizes, own, other in ((first, left, right), (second, right, left)):
        importance = own * np.sqrt(np.vecdot(other, other))[:, None]
        held = leading(sizes.importance, limits)  # what the orbital itself keeps at each threshold
        counts.append(np.minimum(leading(importance, limits), held).tolist())
    return counts
