"""How ranks divide a stored array, and how their checksums make up that of the whole.

An array is cut along one long axis. Under each index of the short axes before it, such as the spin,
a rank's slab is one run of consecutive bytes in the file.
"""

import functools
import math
import zlib
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from brpa_mpi.arrays import Array

# The most that is moved or copied at once. It is also far below MPI-IO's limit of 2 GB.
PIECE_BYTES = 1 << 24
_SHORT_AXIS = 16
_POLYNOMIAL = 0xEDB88320  # of CRC-32, with x^0 in the highest bit
_ONE = 1 << 31

Index = tuple[Any, ...]


class Checksum(NamedTuple):
    crc: int
    nbytes: int


def long_axis(shape: Sequence[int]) -> int:
    """The first axis that is not short. Rows stay whole, so it is the last only for a vector."""
    return next((k for k, n in enumerate(shape[:-1]) if n >= _SHORT_AXIS), max(len(shape) - 2, 0))


def runs(array: Any, slab: slice = slice(None), ranks: int = 1) -> list[list[Index]]:
    """Each run of a slab of an array or dataset, cut into as many pieces on all `ranks`."""
    if not array.shape:
        return [[()]]
    axis = long_axis(array.shape)
    run_bytes = math.prod(array.shape[axis:]) * array.dtype.itemsize / ranks
    count = max(1, math.ceil(run_bytes / PIECE_BYTES))
    start, stop, _ = slab.indices(array.shape[axis])
    ends = [start + (stop - start) * piece // count for piece in range(count + 1)]
    pieces = [slice(*pair) for pair in pairwise(ends) if pair[0] < pair[1]]
    return [[(*outer, piece) for piece in pieces] for outer in np.ndindex(array.shape[:axis])]


def checksum(pieces: Iterable[Array]) -> Checksum:
    crc = nbytes = 0
    for piece in pieces:
        crc = zlib.crc32(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data, crc)
        nbytes += piece.nbytes
    return Checksum(crc, nbytes)


def combined(by_rank: Sequence[Sequence[Checksum]]) -> int:
    """The CRC-32 of an array from those of [rank][run]: crc(AB) = crc(A) x^(8 |B|) + crc(B)."""
    crc = 0
    for run in zip(*by_rank, strict=True):
        for part in run:
            crc = _product(crc, _power_of_x(8 * part.nbytes)) ^ part.crc
    return crc


def _product(first: int, second: int) -> int:
    """Of two polynomials over GF(2), modulo that of CRC-32."""
    product = 0
    for degree in range(32):
        if first & (_ONE >> degree):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL if second & 1 else 0)
    return product


@functools.lru_cache(maxsize=1024)
def _power_of_x(exponent: int) -> int:
    if exponent < 32:
        return _ONE >> exponent
    half = _power_of_x(exponent // 2)
    return _product(_product(half, half), _power_of_x(exponent % 2))
