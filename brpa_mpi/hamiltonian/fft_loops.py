"""The one pass of the FFT kernel that NumPy cannot do without copies, compiled."""

from numba import njit, uint64

from brpa_mpi.arrays import Array


@njit(cache=True, fastmath=True)
def parseval(waves: Array, opposite: Array, spectrum: Array, out: Array) -> None:
    """out[row] = Im sum_k spectrum(k) Z(k) Z(-k), over half of the last axis.

    `waves[row, line]` holds the last axis as (real, imaginary) pairs, and `opposite[line]` is
    the line of -k. `spectrum[line]` has each value twice.
    """
    for row in range(len(waves)):
        out[row] = 0
        for line in range(len(opposite)):
            plus, minus, v = waves[row, line], waves[row, opposite[line]], spectrum[line]
            total = v[0] * (plus[0] * minus[1] + plus[1] * minus[0])
            # Reversing the pairs also swaps their parts, as the imaginary part needs.
            ahead, behind, weights = plus[2:], minus[len(minus) + 2 - len(v) :], v[2:]
            last = len(weights) - 1
            for k in range(len(weights)):
                total += weights[k] * ahead[k] * behind[uint64(last - k)]
            out[row] += total
