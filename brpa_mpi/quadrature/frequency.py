"""Quadrature over imaginary frequency."""

import math

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.quadrature.elliptic import dn, midpoints, quarter_period, sc


def frequency_grid(lo: float, hi: float, error: float) -> tuple[Array, Array]:
    """Points and weights for int_0^inf dW g(W), where g is even and singular on +-i [lo, hi].

    This is the midpoint rule after W = lo sc(u). Its relative error falls as
    exp(-2 pi n K / K'), and the prefactor allows for the double poles of second order.
    """
    k = min(lo / hi, 0.5)
    rate = 2 * np.pi * quarter_period(math.sqrt(1 - k * k)) / quarter_period(k)
    size = math.ceil(math.log(500 / error) / rate)
    fractions = midpoints(size)
    tangent = sc(fractions, k)
    return lo * tangent, lo * dn(fractions, k) * (1 + tangent**2) * quarter_period(k) / size
