"""When the exchange may run in single precision."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Request
from brpa_mpi.parallel.rows import Rows

UNIT_ROUNDOFF = 2.0**-24
# Below this many terms a sum is too cheap to gain, and too short for rounding to average out.
SINGLE_FROM_SIZE = 100


def may_round(request: Request, size: int) -> bool:
    """Whether single precision may serve.

    An SCF that evaluates sigma in every cycle would not converge through the noise of rounding it
    anew each time. An early cycle is forgotten, and a held exchange is rounded once.
    """
    return size >= SINGLE_FROM_SIZE and (request.early or request.held or not request.sigma)


def precision_for(request: Request, terms: int, size: float, allowed: float) -> type:
    """float32 if its rounding, in sums of `terms` products, keeps an energy within `allowed`.

    The estimate sqrt(terms) u is the probabilistic bound for one sum. It takes no credit for
    the averaging between the many sums that make up the energy, which add up in float64.
    """
    survives = np.sqrt(terms) * UNIT_ROUNDOFF * size <= allowed
    return np.float32 if survives and may_round(request, terms) else np.float64


def rounded(array: Array, dtype: type) -> Array:
    """A contiguous copy, without the tiny elements whose products would be slow denormals."""
    result: Array = np.array(array, dtype, order="C")
    if dtype is np.float32:
        magnitude = np.abs(result)
        result *= magnitude >= 1e-11 * magnitude.max(initial=0)
    return result


def whole_rounded(rows: Rows, part: Array, dtype: type) -> Array:
    """`rounded` block by block, so that what counts as tiny does not depend on the ranks."""
    result: Array = np.empty(part.shape, dtype)
    for _, place in rows.blocks():
        result[:, place] = rounded(part[:, place], dtype)
    return rows.whole(result)


def flush_denormals(array: Array) -> Array:
    """Round dimensionless float32 values to multiples of 7e-15, in place.

    Elements that symmetry makes zero come out as rounding noise, whose products are denormal
    numbers, which processors handle slowly.
    """
    if array.dtype == np.float32:
        array += 1e-7
        array -= 1e-7
    return array
