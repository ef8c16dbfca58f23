"""Fits of functions of the transition energy w by sums of exp(-tau w)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from brpa_mpi.arrays import Array

Functions = Callable[[Array], Array]  # w -> f[function, *w.shape]


@dataclass(frozen=True)
class ExponentialFit:
    """f_m(w) ~ sum_k c[m, k] exp(-times[k] w), with c = overlaps @ modes.

    Exponentials are nearly dependent, so c is large, and rounding it would cost half the digits.
    Through the orthonormal modes, rounding is large only in modes that smooth functions lack.
    """

    times: Array
    overlaps: Array  # [m, j]
    modes: Array  # [j, k]
    error: float = np.inf

    def to_functions(self, at_times: Array) -> Array:
        """sum_k c[m, k] at_times[k, ...]."""
        return _first_axis(self.overlaps, _first_axis(self.modes, at_times))

    def to_times(self, at_functions: Array) -> Array:
        """sum_m c[m, k] at_functions[m, ...]."""
        return _first_axis(self.modes.T, _first_axis(self.overlaps.T, at_functions))


def _first_axis(matrix: Array, array: Array) -> Array:
    return np.tensordot(matrix.astype(array.dtype), array, axes=1)


def sample_points(lo: float, hi: float) -> Array:
    """Chebyshev points in log w: enough to resolve any fit on [lo, hi] to rounding."""
    size = 40 + round(20 * np.log(hi / lo))
    return lo * (hi / lo) ** ((1 - np.cos(np.linspace(0, np.pi, size))) / 2)


def orthonormal_modes(times: Array, w: Array, weight: Array, cutoff: float) -> tuple[Array, Array]:
    """basis[w, j] = weight(w) sum_k modes[j, k] exp(-times[k] w), with orthonormal columns."""
    design = weight[:, None] * np.exp(-np.outer(w, times))
    norms = np.linalg.norm(design, axis=0)
    basis, values, right = np.linalg.svd(design / norms, full_matrices=False)
    keep = values > cutoff * values[0]
    return basis[:, keep], right[keep] / values[keep, None] / norms


def least_squares(
    times: Array, w: Array, weight: Array, values: Array, cutoff: float = 1e-14
) -> ExponentialFit:
    """The weighted fit of values[m, w] on given times."""
    basis, modes = orthonormal_modes(times, w, weight, cutoff)
    return ExponentialFit(times, (values * weight) @ basis, modes)


def fit_exponentials(
    functions: Functions, lo: float, hi: float, error: float, probes: Array | None = None
) -> ExponentialFit:
    """The fewest geometric times that meet `error`, or else the best that rounding allows.

    The error is the largest relative one of the functions, or of the positive combinations
    `probes` of them.
    """
    w = sample_points(lo, hi)
    values = functions(w)
    probes = np.eye(len(values)) if probes is None else probes
    fits = []
    for size in range(4, 44 + round(9 * np.log(hi / lo)), 2):
        # From far below 1 / hi, to where exp(-tau lo) is small.
        longest = 0.5 * min(np.log(1 / error), 0.8 * size) * hi / lo
        times = (np.geomspace(0.25, 0.25 + longest, size) - 0.24) / hi
        fit = least_squares(times, w, np.sqrt(w), values)
        fitted = fit.to_functions(np.exp(-np.outer(times, w)))
        fits.append(
            replace(fit, error=float(np.abs(probes @ fitted / (probes @ values) - 1).max()))
        )
        if fits[-1].error <= error:
            break
    return min(fits, key=lambda fit: fit.error)
