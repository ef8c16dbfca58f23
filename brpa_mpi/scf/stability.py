"""The modes of the orbital Hessian. Is a solution a minimum? If not, which way is down?"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.scf.guess import noise
from brpa_mpi.scf.rotations import Expansion
from brpa_mpi.scf.space import Determinant

# Softer modes are the zero modes of a broken continuous symmetry.
_UNSTABLE = -1e-4
_MODE_ERROR = 1e-3  # the residual at which the softest mode counts as found
_LENGTHS = (0.01, 0.1, 0.3, 0.8, -0.1, -0.3, -0.8)  # of the trial steps along it
# The Lanczos vectors of all ranks take up to this memory, or as much as DIIS's shortest history.
_BASIS_BYTES, _FEWEST_VECTORS, _MOST_VECTORS = 400e6, 48, 200
_EXHAUSTED = 0.7  # a new Lanczos vector below this power of the rounding unit is noise


class Modes(NamedTuple):
    """The eigenpairs of the Hessian within a Krylov space."""

    curvatures: Array  # rising
    overlaps: Array  # of each with the start of the space
    leaks: Array  # hessian(mode) - curvature mode = leak * a unit vector outside the space
    vectors: Array  # [basis vector, mode]
    basis: Array  # [basis vector, this rank's elements]

    def combined(self, amplitudes: Array) -> Array:
        return (self.vectors @ amplitudes).astype(self.basis.dtype) @ self.basis


def lanczos_depth(dimension: int) -> int:
    """The most vectors that `lanczos` keeps."""
    fitting = _BASIS_BYTES // (8 * max(dimension, 1))
    return min(int(np.clip(fitting, _FEWEST_VECTORS, _MOST_VECTORS)), dimension)


def lanczos(point: Expansion, start: Array) -> Iterator[Modes]:
    """The modes in a space that grows from `start`, by one Hessian product a step. Collective."""
    team, length = point.rows.team, point.norm(start)
    depth = lanczos_depth(point.dimension)
    basis: Array = np.empty((depth, len(start)), point.precision)
    projected = np.zeros((depth, depth))
    vector, leak = start, length
    for size in range(1, depth + 1):
        basis[size - 1] = vector / leak
        vector = point.hessian(basis[size - 1])
        for first in (max(size - 2, 0), 0):  # the second pass removes what rounding left
            overlaps = team.sum(basis[first:size] @ vector)
            vector -= overlaps @ basis[first:size]
            projected[size - 1, first:size] += overlaps
        leak = team.broadcast(point.norm(vector))
        values, vectors = team.on_root(partial(np.linalg.eigh, projected[:size, :size]))
        yield Modes(values, length * vectors[0], leak * vectors[-1], vectors, basis[:size])
        if leak <= np.finfo(basis.dtype).eps ** _EXHAUSTED * np.abs(values).max():
            return


def downhill(point: Expansion) -> Determinant | None:
    """The lowest of some determinants along the softest mode; None if it is stable. Collective."""
    if not point.dimension:
        return None
    for modes in lanczos(point, point.couplings(noise(point.rows, len(point.state.focks)))):
        if abs(modes.leaks[0]) <= _MODE_ERROR:
            break
    if modes.curvatures[0] > _UNSTABLE:
        return None
    softest = modes.combined(np.eye(len(modes.curvatures))[0])
    lowest = point.state
    for length in _LENGTHS:
        trial = point.rotated(length * softest)
        if point.rows.team.broadcast(trial.energy < lowest.energy):
            lowest = trial
    return None if lowest is point.state else lowest
