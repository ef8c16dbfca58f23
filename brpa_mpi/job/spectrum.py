"""The range of transition energies before a run, on which the sizes of its grids depend."""

import math
from collections.abc import Sequence

import numpy as np

from brpa_mpi.correlation.workload import Transitions
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.models.outline import GridOutline
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf import space
from brpa_mpi.scf.setup import Setup

_DEGENERATE = 1e-5  # of the spectrum's width; a smaller gap says nothing of the final one


def estimate_spectrum(setup: Setup) -> Transitions | None:
    """The transitions of a grid Hamiltonian, or None if it cannot be told."""
    if not setup.workload.on_grid or not setup.workload.counts:
        return None
    if isinstance(setup.hamiltonian, GridOutline):
        return _extrapolated(setup.hamiltonian, setup.spins)
    return _after_one_step(setup.hamiltonian, setup.spins, setup.options.frozen)


def _after_one_step(
    hamiltonian: Hamiltonian, spins: int, frozen: int | Sequence[int] = 0
) -> Transitions | None:
    """Of Hartree-Fock."""
    rows = Rows(Team(), hamiltonian.size)
    guess = space.diagonalise(rows, np.array(hamiltonian.guesses()[0][:spins]))
    orbitals = space.diagonalise(rows, space.determinant(hamiltonian, rows, guess).focks)
    active = space.ActiveSpace(Team(), orbitals, hamiltonian.nelec, frozen)
    if not active.has_transitions or not space.has_gap(orbitals, hamiltonian.nelec, _DEGENERATE):
        return None
    return Transitions.of(active.channels(orbitals))


def _extrapolated(outline: GridOutline, spins: int) -> Transitions | None:
    """The gap falls as a power of the size: from 0 in an insulator, to 1 in a metallic chain."""
    small, large = outline.pieces
    first, second = (_after_one_step(piece, spins) for piece in outline.pieces)
    if not (first and second and large.size > small.size):
        return second or first
    power = math.log(first.lowest / second.lowest) / math.log(large.size / small.size)
    fall = (large.size / outline.size) ** min(max(power, 0.0), 1.0)
    return second._replace(lowest=second.lowest * fall)
