"""Localised occupied orbitals, from the integrals B[i, a, x] alone.

A random vector y stands for a random potential, which takes orbital i to the virtual function
A_y[i] = B[i] y. Orbitals that are far apart go to functions that do not overlap, whatever y is.
So the localised orbitals are those that make all the M_y = A_y A_y^T most nearly diagonal, much
as Boys's do for the three coordinates. This needs no geometry, and so serves any Hamiltonian.
"""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Channel
from brpa_mpi.parallel.divided import TeamArray
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.coarse_times import Spectrum, spectrum

# With so many, the virtual spaces of water are as small as those of Boys's orbitals.
POTENTIALS = 128
_MOST_STEPS = 60
_CONVERGED = 1e-3  # the largest angle of a step
_SAMPLES = 16  # rows of B on which the terms of the screening are measured
_NARROWEST_RANGE = 1.01  # of the transitions, which may all be equal


@dataclass(frozen=True)
class LocalisedChannel:
    """What is known of a channel before anything is truncated."""

    channel: Channel
    vertex: TeamArray  # B[i, a, x] of the canonical orbitals
    rotation: Array  # R[i, localised]
    transitions: Spectrum  # weighted by |B[ia]|^2
    typical: float  # the root mean square norm of B[i]
    samples: Array  # random combinations of the rows of B


def localise(channel: Channel, vertex: TeamArray, runtime: Runtime) -> LocalisedChannel:
    """Collective, with the same bits on any number of ranks."""
    team, w = runtime.team, channel.transitions
    potentials = random_potentials(vertex.shape[-1], POTENTIALS).astype(vertex.dtype)
    excited, squares = np.zeros((*w.shape, POTENTIALS), vertex.dtype), np.zeros(w.shape)
    mixing = random_potentials(w.size, _SAMPLES).reshape(*w.shape, -1).astype(vertex.dtype)
    samples = np.zeros((len(w), _SAMPLES, vertex.shape[-1]), vertex.dtype)
    for i in team.deal(range(len(w))):
        rows = vertex[i]
        excited[i], squares[i] = rows @ potentials, np.vecdot(rows, rows)
        samples[i] = mixing[i].T @ rows
    excited, squares, samples = team.sum(excited), team.sum(squares), team.sum(samples).sum(axis=0)
    rotation = runtime.decide(lambda: localising_rotation(excited))
    transitions = spectrum(w.min(), max(w.max(), _NARROWEST_RANGE * w.min()), w, squares)
    typical = float(np.sqrt(squares.sum() / len(w)))
    return LocalisedChannel(channel, vertex, rotation, transitions, typical, samples)


def random_potentials(size: int, count: int) -> Array:
    """y[x, count]. They are the same in every run, and leave no tie between equivalent atoms."""
    return np.random.RandomState(0).standard_normal((size, count))


def localising_rotation(excited: Array) -> Array:
    """The orthogonal R[i, localised] that maximises sum_y |diag R^T M_y R|^2, from A[i, a, y]."""
    by_potential = np.ascontiguousarray(excited.transpose(2, 0, 1), float)
    overlaps = by_potential @ by_potential.mT
    # A random operator that is local has localised eigenvectors already.
    rotation = np.linalg.eigh(overlaps[::2].sum(axis=0) - overlaps[1::2].sum(axis=0))[1]
    rotated, unit, length = rotation.T @ overlaps @ rotation, np.eye(len(rotation)), 1.0
    angles = _jacobi_angles(rotated)
    for _ in range(_MOST_STEPS):
        if length * np.abs(angles).max() < _CONVERGED:
            break
        step = np.linalg.solve(unit - length * angles / 2, unit + length * angles / 2)  # Cayley
        trial = step.T @ rotated @ step
        if _locality(trial) > _locality(rotated):
            rotation, rotated, length = rotation @ step, trial, min(1.0, 1.5 * length)
            angles = _jacobi_angles(rotated)
        else:
            length /= 2
    return rotation


def _locality(overlaps: Array) -> float:
    return float(np.square(overlaps.diagonal(axis1=1, axis2=2)).sum())


def _jacobi_angles(overlaps: Array) -> Array:
    """For each two orbitals, the best angle if they alone were rotated. It is antisymmetric."""
    diagonal = overlaps.diagonal(axis1=1, axis2=2)
    halves = (diagonal[:, None, :] - diagonal[:, :, None]) / 2
    slope, curvature = 2 * (halves * overlaps).sum(axis=0), (halves**2 - overlaps**2).sum(axis=0)
    lower = np.tril(np.arctan2(slope, curvature) / 4, -1)
    return lower - lower.T
