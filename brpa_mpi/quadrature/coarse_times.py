"""The few imaginary times on which the exchange is contracted.

Each time costs much, so their places are optimised for the transitions that the system has.
"""

import math
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.quadrature.exponentials import (
    ExponentialFit,
    Functions,
    least_squares,
    orthonormal_modes,
    sample_points,
)

# The share of the weight that is spread evenly in log w. It protects sparse ends of the spectrum.
_EVEN_SHARE = 0.03
_MOST_TIMES = 48
_FLOOR = 2e-11  # what rounding leaves of any fit
# The fit enters the amplitudes twice, so it must drop weak modes sooner than a single fit.
_CUTOFF = 1e-10


@dataclass(frozen=True)
class Spectrum:
    """A distribution over energies: `share` sums to 1."""

    energies: Array
    share: Array

    @classmethod
    def of(cls, grid: Array, strength: Array) -> "Spectrum":
        even = np.gradient(np.log(grid))
        share = strength / max(strength.sum(), 1e-300) + _EVEN_SHARE * even / even.sum()
        return cls(grid, share / share.sum())

    def doubled(self) -> "Spectrum":
        """The distribution of the denominators w + w', between like and unlike transitions."""
        sums = np.concatenate([2 * self.energies, np.add.outer(self.energies, self.energies).flat])
        strength = np.concatenate([self.share, np.outer(self.share, self.share).flat])
        return spectrum(2 * self.energies[0], 2 * self.energies[-1], sums, strength)


def spectrum(lo: float, hi: float, energies: Array, strength: Array) -> Spectrum:
    """The distribution of `strength` over `energies` in [lo, hi]."""
    grid = sample_points(lo, hi)
    return Spectrum.of(grid, binned(grid, energies.reshape(1, -1), strength.reshape(1, -1))[0])


def binned(grid: Array, energies: Array, strength: Array) -> Array:
    """Each row of `strength` on the `grid`. Linear binning keeps it continuous in the energies."""
    place, bins = np.interp(energies, grid, np.arange(len(grid))), len(energies) * len(grid)
    below = np.minimum(place.astype(int), len(grid) - 2)
    upper = (place - below) * strength
    below = (below + len(grid) * np.arange(len(energies))[:, None]).ravel()
    total = np.bincount(below, (strength - upper).ravel(), bins)
    return (total + np.bincount(below + 1, upper.ravel(), bins)).reshape(-1, len(grid))


@dataclass(frozen=True)
class CoarseTimes:
    """Times that fit a family of functions with the weighted rms relative `error`."""

    times: Array
    energies: Array
    weight: Array
    error: float

    def fit(self, functions: Functions) -> ExponentialFit:
        return least_squares(
            self.times, self.energies, self.weight, functions(self.energies), _CUTOFF
        )


class _Projection:
    """The residual of the best linear fit, as a function of log tau (variable projection)."""

    def __init__(self, w: Array, weight: Array, targets: Array) -> None:
        self._w, self._weight, self._targets = w, weight, weight[:, None] * targets

    def times(self, log_times: Array) -> Array:
        return np.exp(np.clip(log_times, -12.0, np.log(40 / self._w[0])))

    def residual(self, log_times: Array) -> Array:
        basis, _ = orthonormal_modes(self.times(log_times), self._w, self._weight, _CUTOFF)
        return (self._targets - basis @ (basis.T @ self._targets)).ravel()

    def jacobian(self, log_times: Array) -> Array:
        """Kaufman's approximation, which is exact for a vanishing residual."""
        basis, modes = orthonormal_modes(self.times(log_times), self._w, self._weight, _CUTOFF)
        exponents = np.outer(self._w, self.times(log_times))
        slopes = self._weight[:, None] * exponents * np.exp(-exponents)
        slopes -= basis @ (basis.T @ slopes)
        coefficients = self._targets.T @ basis @ modes
        return (slopes[:, None, :] * coefficients).reshape(-1, len(log_times))


def coarse_times(weights: Spectrum, shifts: Array, error: float) -> CoarseTimes:
    """The fewest times that fit 1 / (w + s) for all `shifts` s, or else the best found."""
    from scipy.optimize import least_squares as minimise_squares  # slow to import

    unit = weights.energies[-1]
    w = weights.energies / unit
    weight = np.sqrt(weights.share) * w
    targets = 1 / np.add.outer(w, shifts / unit)
    targets /= np.linalg.norm(weight[:, None] * targets, axis=0) * np.sqrt(len(shifts))
    problem = _Projection(w, weight, targets)

    found: list[CoarseTimes] = []
    log_times = np.log(np.array([0.4, 2.5]) / (weights.share @ w))
    while len(log_times) <= _MOST_TIMES:
        best = minimise_squares(
            problem.residual,
            log_times,
            problem.jacobian,
            method="lm",
            ftol=1e-2,
            x_scale=1.0,
            max_nfev=60,
        )
        times = np.sort(problem.times(best.x))
        found.append(CoarseTimes(times / unit, weights.energies, weight, math.sqrt(2 * best.cost)))
        if found[-1].error <= max(error, _FLOOR) or _stagnant([grid.error for grid in found]):
            break
        log_times = _one_more(np.log(times))
    return min(found, key=lambda grid: grid.error)


def _stagnant(errors: list[float]) -> bool:
    return len(errors) > 3 and min(errors[-3:]) > 0.7 * min(errors[:-3])


def _one_more(log_times: Array) -> Array:
    """A start for one more time: the same pattern, stretched a little at both ends."""
    size = len(log_times)
    stretched = np.interp(np.linspace(0, size - 1, size + 1), np.arange(size), log_times)
    return stretched + np.linspace(-0.2, 0.4, size + 1)
