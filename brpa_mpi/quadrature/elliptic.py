"""Jacobi elliptic functions of modulus k' = sqrt(1 - k^2), accurate for tiny k.

SciPy takes the parameter k'^2, and loses digits beyond half a quarter period when k is small.
The upper half therefore comes from the reflections about K' / 2.
"""

import numpy as np
from scipy.special import ellipj, ellipkm1

from brpa_mpi.arrays import Array


def quarter_period(k: float) -> float:
    """K(k')."""
    return float(ellipkm1(k * k))


def _lower_half(fraction: Array, k: float) -> tuple[Array, Array]:
    sn, cn, _, _ = ellipj(np.minimum(fraction, 1 - fraction) * quarter_period(k), 1 - k * k)
    return sn / cn, np.hypot(cn, k * sn)


def sc(fraction: Array, k: float) -> Array:
    """sn / cn at `fraction` of K(k'), for 0 < fraction < 1."""
    value = _lower_half(fraction, k)[0]
    return np.where(fraction <= 0.5, value, 1 / (k * value))


def dn(fraction: Array, k: float) -> Array:
    """dn at `fraction` of K(k'): it falls from 1 to k."""
    value = _lower_half(fraction, k)[1]
    return np.where(fraction <= 0.5, value, k / value)


def midpoints(count: int) -> Array:
    """The centres of `count` equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count
