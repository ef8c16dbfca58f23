"""Diagonalisations and factorisations of matrices that are divided by rows. All are collective.

Each function takes this rank's part of a stack of square matrices, as [matrix, row, column].
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.threads import serial_lapack


def eigh(rows: Rows, parts: Array) -> tuple[Array, Array]:
    """values[matrix, p] in rising order, and the whole vectors[matrix, x, p]."""
    matrices = rows.whole(parts)
    with serial_lapack():
        return rows.team.on_root(lambda: np.linalg.eigh(matrices), shared=True)


def is_positive_definite(rows: Rows, parts: Array) -> Array:
    """Whether each symmetric matrix is, by Cholesky's factorisation: N^3 / 3."""

    def succeeds(matrix: Array) -> bool:
        factorise = get_lapack_funcs("potrf", (matrix,))
        return not factorise(matrix.T, overwrite_a=True, clean=False)[1]

    return _numbers(rows, parts, succeeds) > 0


def log_determinants(rows: Rows, parts: Array, symmetric: bool = False) -> Array:
    """ln det of matrices with positive eigenvalues: 2/3 N^3 each, or half if `symmetric`."""

    def logarithm(matrix: Array) -> float:
        cholesky, lu = get_lapack_funcs(("potrf", "getrf"), (matrix,))
        if symmetric:
            factor, failed = cholesky(matrix.T, lower=True, clean=False)
            if not failed:
                return 2 * float(np.log(factor.diagonal()).sum())
        return float(np.log(np.abs(lu(matrix.T, overwrite_a=True)[0].diagonal())).sum())

    return _numbers(rows, parts, logarithm)


def inverses(rows: Rows, parts: Array) -> Array:
    """This rank's part of each inverse, in the precision of `parts`: 2 N^3 each."""
    team, result = rows.team, np.empty_like(parts)
    factorise, invert = get_lapack_funcs(("getrf", "getri"), (parts,))
    for batch in blocks(len(parts), team.size):
        matrix = _one_each(rows, parts[batch])
        if matrix.size:
            with serial_lapack():
                factors, pivots, _ = factorise(matrix.T, overwrite_a=True)
                matrix = invert(factors, pivots, lwork=64 * rows.size, overwrite_lu=True)[0].T
        holders = _holders(rows, len(parts[batch]))
        shapes = [(len(rows) * (r in holders), rows.size) for r in range(team.size)]
        back = team.all_to_all([matrix[slab] for slab in rows.slabs], shapes)
        result[batch] = [back[holder] for holder in holders]
    return result


def _holders(rows: Rows, count: int) -> list[int]:
    """Ranks that lie far apart, so that few whole matrices meet on one node."""
    return [index * rows.team.size // count for index in range(count)]


def _one_each(rows: Rows, parts: Array) -> Array:
    """Give each matrix whole to one of the `_holders`. The other ranks get no rows."""
    team, holders = rows.team, _holders(rows, len(parts))
    outgoing = [parts[holders.index(r)] if r in holders else parts[0, :0] for r in range(team.size)]
    shapes = [((x.stop - x.start) * (team.rank in holders), rows.size) for x in rows.slabs]
    return np.concatenate(team.all_to_all(outgoing, shapes))


def _numbers(rows: Rows, parts: Array, function: Callable[[Array], float]) -> Array:
    """`function` of each whole matrix, which it may overwrite."""
    numbers = np.zeros(len(parts))
    for batch in blocks(len(parts), rows.team.size):
        matrix, holders = _one_each(rows, parts[batch]), _holders(rows, len(parts[batch]))
        if rows.team.rank in holders:
            with serial_lapack():
                numbers[batch][holders.index(rows.team.rank)] = function(matrix)
    return rows.team.sum(numbers)
