"""Diagonalisations and factorisations of matrices that are divided by rows.

Each of the four collective functions takes this rank's part of a stack of square matrices, real or
complex, as [matrix, row, column]. A small matrix goes to serial LAPACK on one rank. A large one
goes to a grid of ranks under ScaLAPACK, or else to one rank with the cores of its idle neighbours.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.parallel import placement, scalapack, scalapack_library
from brpa_mpi.parallel.blocks import Blocks
from brpa_mpi.parallel.placement import ALONE, Placement, grid_shape
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.threads import pooled_cores, serial_lapack

# The model of a diagonalisation's time, in DGEMM flops. The last three are estimates.
_LAPACK_FLOPS = 10.0  # times N^3, on one core
_SCALAPACK_FLOPS = 1.2 * _LAPACK_FLOPS
_UNTHREADED_SHARE = 0.15  # of LAPACK's time, which is bound by memory or runs on one thread
_COLLECTIVES_PER_ROW = 10  # in ScaLAPACK, each along a side of the grid, in log2(side) messages
_MESSAGE_FLOPS = 9e4  # 2 microseconds at 45 Gflop/s


def eigh(rows: Rows, parts: Array) -> tuple[Array, Array]:
    """values[matrix, p] in rising order, and the whole vectors[matrix, x, p].

    Matrices on a mesh have a further axis k, and always stay with rank 0.
    """
    team = rows.team
    small = rows.size < placement.LARGE_SIZE
    if parts.ndim > 3 or (small and not (team.comm and scalapack_library.is_forced(team))):
        matrices = rows.whole(parts)
        with serial_lapack():
            return team.on_root(lambda: np.linalg.eigh(matrices), shared=True)
    # Complex matrices stay with LAPACK.
    values, vectors, on_grid = _eigenpairs(rows, parts, np.isrealobj(parts))
    if on_grid and not _are_eigenpairs(rows, parts, values, vectors):
        values, vectors, _ = _eigenpairs(rows, parts, grids=False)
    vectors = rows.whole(vectors)
    vectors.flags.writeable = team.size == 1
    return values, vectors


def is_positive_definite(rows: Rows, parts: Array) -> Array:
    """Whether each Hermitian matrix is, by Cholesky's factorisation: N^3 / 3."""
    votes = np.zeros(len(parts))
    for batch, places in _batches(rows, parts):
        own = places.from_rows(parts[batch])
        with _solver(places) as solver:
            if solver:
                votes[batch][places.matrix] = solver.is_positive_definite(own)
    return rows.team.sum(votes) > 0


def log_determinants(rows: Rows, parts: Array, symmetric: bool = False) -> Array:
    """ln |det| of each matrix: 2/3 N^3, or half of that if it is Hermitian (`symmetric`)."""
    if isinstance(rows, Blocks):
        return rows.summed(np.linalg.slogdet(parts).logabsdet)
    logarithms = np.zeros(len(parts))
    for batch, places in _batches(rows, parts):
        own = places.from_rows(parts[batch])
        with _solver(places) as solver:
            if solver:
                logarithms[batch][places.matrix] = solver.log_determinant(own, symmetric)
    return rows.team.sum(logarithms)


def inverses(rows: Rows, parts: Array) -> Array:
    """This rank's part of each inverse, in the precision of `parts`: 2 N^3 each."""
    result = np.empty_like(parts)
    for batch, places in _batches(rows, parts):
        own = places.from_rows(parts[batch])
        with _solver(places) as solver:
            own = solver.inverse(own) if solver else own
        places.to_rows(own, result[batch])
    return result


def diagonalisation_flops(
    size: int, ranks: int, ranks_per_node: int, scalapack: bool, count: int = 1
) -> float:
    """How long `eigh` takes for `count` matrices, as the DGEMM flops of one core in that time."""
    if size < placement.LARGE_SIZE:
        return count * _LAPACK_FLOPS * size**3
    flops = 0.0
    for batch in blocks(count, ranks):
        share = ranks // (batch.stop - batch.start)
        if scalapack and (grid := math.prod(grid_shape(size, share))) > 1:
            messages = _COLLECTIVES_PER_ROW * size * math.log2(grid) / 2
            flops += _SCALAPACK_FLOPS * size**3 / grid + messages * _MESSAGE_FLOPS
        else:
            threaded = (1 - _UNTHREADED_SHARE) / min(share, ranks_per_node)
            flops += _LAPACK_FLOPS * size**3 * (_UNTHREADED_SHARE + threaded)
    return flops


def _eigenpairs(rows: Rows, parts: Array, grids: bool) -> tuple[Array, Array, bool]:
    """The values, this rank's part of the vectors, and whether ScaLAPACK found any."""
    values = np.zeros((len(parts), rows.size), parts.real.dtype)
    vectors, on_grid = np.empty(parts.shape, parts.dtype), False
    for batch, places in _batches(rows, parts, grids):
        own = places.from_rows(parts[batch])
        with _solver(places) as solver:
            if solver:
                found, own = solver.eigh(own)
                values[batch][places.matrix] = found * places.leads
        places.to_rows(own, vectors[batch])
        on_grid |= places.shape != ALONE
    return rows.team.sum(values), vectors, on_grid


def _are_eigenpairs(rows: Rows, parts: Array, values: Array, vectors: Array) -> bool:
    """A Z x = Z diag(values) x and Z^T Z x = x for one random x, in N^2.

    A site's ScaLAPACK and its BLAS are not ours to test, and its iteration may fail to converge.
    """
    x = np.random.default_rng(0).normal(size=rows.size)
    image = vectors @ x
    residual = parts @ rows.vector(image)[..., None] - vectors @ (values * x)[..., None]
    back = rows.team.sum(image[:, None] @ vectors)
    allowed = 100 * rows.size * np.finfo(parts.dtype).eps
    fits = np.all(np.abs(residual) <= allowed * np.abs(values).max(axis=1)[:, None, None])
    return not rows.team.total(not (fits and np.abs(back - x).max() <= allowed))


def _batches(rows: Rows, parts: Array, grids: bool = True) -> Iterator[tuple[slice, Placement]]:
    """As many matrices at a time as there are ranks, and who works on each."""
    team = rows.team
    for batch in blocks(len(parts), team.size):
        count, shape = batch.stop - batch.start, ALONE
        if grids and team.size >= 2 * count:
            shape = grid_shape(rows.size, team.size // count, scalapack_library.is_forced(team))
        # With a NaN, a grid's ranks may disagree on a pivot, and wait for ever.
        if shape != ALONE and (
            not scalapack_library.choice(team).paths
            or team.total(not np.isfinite(parts[batch]).all())
        ):
            shape = ALONE
        yield batch, Placement(rows, count, shape)


@contextmanager
def _solver(places: Placement) -> Iterator[Any]:
    """What works on this rank's matrix, or None if it has none. Collective."""
    if places.shape != ALONE:
        with scalapack.grid_of(places) as grid:
            yield grid
        return
    working, small = places.matrix is not None, places.rows.size < placement.LARGE_SIZE
    with serial_lapack() if small else pooled_cores(places.rows.team, working):
        yield _Lapack if working else None


class _Lapack:
    """The methods of `scalapack.Grid`, for a whole matrix, which they may overwrite.

    Fortran reads the transpose, which has the same determinant and the transposed inverse.
    """

    eigh = staticmethod(np.linalg.eigh)

    @staticmethod
    def is_positive_definite(matrix: Array) -> bool:
        cholesky = get_lapack_funcs("potrf", (matrix,))
        return not cholesky(matrix.T, overwrite_a=True, clean=False)[1]

    @staticmethod
    def log_determinant(matrix: Array, symmetric: bool) -> float:
        cholesky, lu = get_lapack_funcs(("potrf", "getrf"), (matrix,))
        if symmetric:
            factor, failed = cholesky(matrix.T, lower=True, clean=False)
            if not failed:
                return 2 * float(np.log(factor.diagonal().real).sum())
        return float(np.log(np.abs(lu(matrix.T, overwrite_a=True)[0].diagonal())).sum())

    @staticmethod
    def inverse(matrix: Array) -> Array:
        factorise, invert = get_lapack_funcs(("getrf", "getri"), (matrix,))
        factors, pivots, _ = factorise(matrix.T, overwrite_a=True)
        return invert(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T
