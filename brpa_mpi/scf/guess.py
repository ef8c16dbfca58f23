"""Where Hartree-Fock starts."""

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array
from brpa_mpi.errors import NoGapError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.space import has_gap, matrices
from brpa_mpi.scf.stability import noise

# Levels this close, as a fraction of the width, are degenerate but for rounded coordinates.
_SAME_LEVEL = 2e-6


def diagonalise(focks: ArrayLike) -> Orbitals:
    return Orbitals(*np.linalg.eigh(np.asarray(focks)))


def symmetric_start(hamiltonian: Hamiltonian, spins: int) -> tuple[Orbitals, bool]:
    """The orbitals that start the SCF, and whether they keep the symmetry of H.

    A degenerate Fermi level leaves the choice of orbitals to rounding. It is refused for a
    restricted lattice model, and otherwise split by a fixed perturbation.
    """
    guesses = [np.array(guess[:spins]) for guess in hamiltonian.guesses()]
    for guess in guesses:
        if has_gap(orbitals := diagonalise(guess), hamiltonian.nelec, _SAME_LEVEL):
            return orbitals, True
    levels = np.linalg.eigvalsh(guesses[0][0])
    if spins == 1 and isinstance(hamiltonian, GridHamiltonian):
        raise NoGapError(_degenerate_shell(levels, hamiltonian.nelec[0]))
    splitting = 1e-3 * (np.ptp(levels) or 1.0) * noise(guesses[0].shape)
    return diagonalise(guesses[0] + splitting), False


def has_closed_shell(hamiltonian: Hamiltonian) -> bool:
    """Whether a restricted start has a gap."""
    starts = (diagonalise(guess[:1]) for guess in hamiltonian.guesses())
    return any(has_gap(start, hamiltonian.nelec, _SAME_LEVEL) for start in starts)


def _degenerate_shell(levels: Array, filled: int) -> str:
    resolution = _SAME_LEVEL * np.ptp(levels) + 1e-14 * np.abs(levels).max()
    closed = np.concatenate([[0], np.flatnonzero(np.diff(levels) > resolution) + 1, [len(levels)]])
    below, above = closed[closed < filled][-1], closed[closed > filled][0]
    return (
        f"no gap: the Fermi level is degenerate, with {2 * (filled - below)} electrons in a shell "
        f"of {above - below} orbitals. The nearest closed shells hold {2 * below} and {2 * above} "
        "electrons. Use one of those fillings, or break the symmetry with --unrestricted "
        "(unrestricted=True)"
    )


def antiferromagnetic_start(hamiltonian: GridHamiltonian, symmetric: Orbitals) -> Orbitals:
    """Add a field that alternates in sign along the strongest bonds, and between the spins."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    bonds = np.abs(np.triu(hamiltonian.h, 1))
    # Strong bonds weigh least, and the offset joins sites that no bond does.
    tree = minimum_spanning_tree(csr_array(np.triu(2 - bonds / (bonds.max() + 1e-300), 1)))
    order, parents = breadth_first_order(tree, 0, directed=False)
    signs = np.ones(hamiltonian.size)
    for site in order[1:]:
        signs[site] = -signs[parents[site]]
    field = np.diag(signs * (np.abs(hamiltonian.v.diagonal()) / 2 + bonds.max() / 2))
    return diagonalise(
        matrices(Rows(Team(), hamiltonian.size), symmetric) + np.array([-field, field])
    )
