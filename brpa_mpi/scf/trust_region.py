"""Newton's method on the orbital rotations, within a trust region.

Each step minimises the second-order energy within a radius, in the Krylov space of the gradient.
A mode without curvature, such as the turning of an atom's open shell, is left alone unless its
slope matters to tol.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.rotations import Expansion
from brpa_mpi.scf.space import Determinant
from brpa_mpi.scf.stability import downhill, lanczos

MOST_STEPS = 300
_AMPLIFICATION = 80  # along a soft mode, the orbitals err by many times their residual
_FIRST_RADIUS = 0.5  # about an angle, in radians
_FLAT = 1e-5  # a smaller curvature is that of a symmetry, broken by rounded input
_BOWL = 5e-3  # along a softer mode, a whole Newton step may overshoot
_LAST_STEP = 30  # a step that would end within this factor of the target aims at the target
_FORCING = 0.03  # the largest share of the gradient that a step may leave unsolved
_POOR, _GOOD = 0.1, 0.7  # shares of the predicted gain that refuse a step, or widen the radius
_CORRECTIONS = 4  # each squares the distance from a valley's floor
_NEARBY, _REFINEMENTS = 0.05, 8  # the length and number of steps to a solution that is at hand


@dataclass(frozen=True)
class Accuracy:
    """What `tol` asks of Hartree-Fock."""

    tol: float
    electrons: int

    def residual(self, orbitals: Orbitals) -> float:
        """Correlation energies are of first order in this error."""
        rounding = 4e-15 * np.sqrt(orbitals.energy.shape[-1]) * np.abs(orbitals.energy).max()
        return float(max(budget.REFERENCE.allowed(self.tol) / _AMPLIFICATION, rounding))

    def rounding(self, orbitals: Orbitals) -> float:
        """Of the energy."""
        return 2e-14 * self.electrons * float(np.abs(orbitals.energy).max())

    def resolution(self, orbitals: Orbitals) -> float:
        """Energies closer than this count as equal."""
        return 0.01 * self.tol + self.rounding(orbitals)

    @property
    def slope(self) -> float:
        """The energy per radian along a flat mode that is not worth following."""
        return 0.05 * self.tol * self.electrons


class _Step(NamedTuple):
    vector: Array
    length: float
    gain: float  # the predicted fall of the energy
    softest: float  # the least curvature that was met
    is_needless: bool  # the gradient is small enough, except along flat modes


def _newton_amplitudes(curvatures: Array, slopes: Array) -> Array:
    return -slopes / curvatures


def bounded_amplitudes(curvatures: Array, slopes: Array, radius: float, damping: float) -> Array:
    """-slopes / (curvatures + shift), with the least shift that keeps the step within `radius`.

    The shifted curvatures are at least `damping`.
    """
    shifted = curvatures - curvatures.min(initial=0.0) + damping
    for _ in range(50):  # Newton's method on 1 / length, which is concave in the shift
        amplitudes = -slopes / shifted
        length = np.linalg.norm(amplitudes)
        if length <= 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (amplitudes**2 / shifted).sum()
    return amplitudes


class Minimiser:
    """`visit` expands the energy about a determinant, which is one cycle. All is collective."""

    def __init__(
        self, visit: Callable[..., Expansion], accuracy: Accuracy, log: logging.Logger
    ) -> None:
        self._visit, self._accuracy, self._log = visit, accuracy, log

    def minimum(self, point: Expansion) -> Determinant | None:
        """A local minimum at or below `point`, or None if the steps run out."""
        team, radius = point.rows.team, _FIRST_RADIUS
        widest = max(1.0, np.sqrt(self._accuracy.electrons) / 2)  # every orbital turns far
        for _ in range(MOST_STEPS):
            step = self._bounded_step(point, radius, 0.1 / widest)
            if step.is_needless:
                if (lower := downhill(point)) is None:
                    return point.state
                self._log.info("    a saddle point; following its unstable mode")
                point, radius = self._visit(lower), _FIRST_RADIUS
                continue
            rounding = self._accuracy.rounding(point.state.orbitals)
            ceiling = point.energy - _POOR * step.gain + rounding
            trial = self._corrected(self._visit(point.rotated(step.vector)), ceiling, step.length)
            if team.broadcast(trial.energy > ceiling):
                radius = step.length / 3
                continue
            if team.broadcast(trial.energy <= point.energy - _GOOD * step.gain + rounding):
                radius = min(max(radius, 2 * step.length), widest)
            point = trial
        return None

    def _corrected(self, trial: Expansion, ceiling: float, length: float) -> Expansion:
        """A straight step leaves the floor of a curved valley. Return to it before judging."""
        for _ in range(_CORRECTIONS):
            excess = trial.rows.team.broadcast(trial.energy - ceiling)
            if excess <= 0:
                break
            step = self._bounded_step(trial, length / 2, 10.0)
            if step.gain < _GOOD * excess:
                break
            trial = self._visit(trial.rotated(step.vector))
        return trial

    def nearby_solution(self, point: Expansion, keep_flat: bool) -> Determinant | None:
        """The solution next to `point`, even a saddle point, or None if there is none.

        With `keep_flat`, flat modes stay as they are, whatever their slope.
        """
        slope = np.inf if keep_flat else self._accuracy.slope
        for _ in range(_REFINEMENTS):
            step = self._step(point, _newton_amplitudes, slope)
            if step.is_needless:
                return point.state
            if step.length > _NEARBY:
                break
            point = self._visit(point.rotated(step.vector))
        return None

    def bottom(self, point: Expansion) -> Determinant | None:
        """The bottom of the bowl that `point` lies in, or None if the energy is no such bowl.

        Only the last cycle diagonalises anything.
        """
        for _ in range(_REFINEMENTS):
            step = self._step(point, _newton_amplitudes, 0.0, least_curvature=_BOWL)
            if step.is_needless:
                return self._visit(point.state).state
            if step.softest < _BOWL:
                break
            ceiling = point.energy - _POOR * step.gain
            point = self._visit(point.rotated(step.vector), canonical=False)
            excess = point.energy - ceiling - self._accuracy.rounding(point.state.orbitals)
            if point.rows.team.broadcast(excess > 0):
                break
        return None

    def _bounded_step(self, point: Expansion, radius: float, caution: float) -> _Step:
        """Curvatures are uncertain by about |gradient|, so `caution` times that damps the step."""
        damping = caution * point.norm(point.gradient)
        rule = partial(bounded_amplitudes, radius=radius, damping=damping)
        return self._step(point, rule, self._accuracy.slope)

    def _step(
        self,
        point: Expansion,
        rule: Callable[[Array, Array], Array],
        slope: float,
        least_curvature: float = -np.inf,
    ) -> _Step:
        """`rule` gives each mode's amplitude from the curvatures and slopes.

        The search ends early at a mode below `least_curvature`.
        """
        team, gradient = point.rows.team, point.norm(point.gradient)
        target = self._accuracy.residual(point.state.orbitals)
        if team.broadcast(point.residual <= target):
            return _Step(point.gradient, 0.0, 0.0, np.inf, True)
        enough = gradient * target / point.residual  # the target, as a length of the gradient
        allowed = min(_FORCING, gradient) * gradient
        allowed = allowed if allowed > _LAST_STEP * enough else 0.7 * enough
        for modes in lanczos(point, point.gradient):
            curvatures, slopes = modes.curvatures, modes.overlaps
            moving = (np.abs(curvatures) > _FLAT) | (point.unit * np.abs(slopes) > slope)
            amplitudes = np.zeros_like(slopes)
            amplitudes[moving] = rule(curvatures[moving], slopes[moving])
            is_solved = abs(modes.leaks @ amplitudes) <= allowed
            if team.broadcast(is_solved or curvatures[0] < least_curvature):
                break
        gain = -point.unit * amplitudes @ (slopes + curvatures * amplitudes / 2)
        is_needless = np.linalg.norm(slopes[moving]) <= enough
        length = float(np.linalg.norm(amplitudes))
        verdict = team.broadcast((length, float(gain), float(curvatures[0]), bool(is_needless)))
        return _Step(modes.combined(amplitudes), *verdict)
