"""The one pass of the FFT kernel that NumPy cannot do without copies, compiled."""

import numpy as np
from numba import njit

from brpa_mpi.arrays import Array


@njit(cache=True, fastmath=True)
def parseval(waves: Array, plus: Array, minus: Array, spectrum: Array) -> Array:
    """Im sum_k spectrum[k] Z(plus[k]) Z(minus[k]) for each row Z of `waves`."""
    sums = np.zeros(len(waves))
    for row in range(len(waves)):
        z, total = waves[row], spectrum.dtype.type(0)
        for k in range(len(plus)):
            first, second = z[plus[k]], z[minus[k]]
            total += spectrum[k] * (first.real * second.imag + first.imag * second.real)
        sums[row] = total
    return sums
