"""Where Hartree-Fock starts. Functions that take `rows` are collective."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import NoGapError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.space import diagonalise, has_gap

# Levels this close, as a fraction of the width, are degenerate but for rounded coordinates.
SAME_LEVEL = 2e-6
# A degenerate shell on a smaller share of the sites consists of edge or defect states.
_LOCALISED = 0.7
_MOST_BONDS = 12  # of a site, as in close packing


def noise(rows: Rows, spins: int) -> Array:
    """This rank's part of fixed, symmetric matrices of norm about 1 that break every symmetry.

    Each element is a hash (SplitMix64) of its indices, however the rows are divided.
    """
    y, spin = np.arange(rows.size), np.arange(spins)[:, None, None]
    x = y[rows.own, None]
    bits = ((spin * rows.size + np.maximum(x, y)) * rows.size + np.minimum(x, y) + 1).astype("u8")
    for factor, shift in (
        (0x9E3779B97F4A7C15, 30),
        (0xBF58476D1CE4E5B9, 27),
        (0x94D049BB133111EB, 31),
    ):
        bits *= np.uint64(factor)
        bits ^= bits >> np.uint64(shift)
    return (bits / 2.0**64 - 0.5) * np.sqrt(3 / rows.size)


def _orbitals_of(rows: Rows, guess: Array) -> Orbitals:
    """One diagonalisation serves two spins that are alike."""
    if len(guess) == 1 or rows.team.total(not np.array_equal(*guess)):
        return diagonalise(rows, guess)
    energy, coeff = diagonalise(rows, guess[:1])
    return Orbitals(energy.repeat(2, axis=0), np.broadcast_to(coeff, (2, *coeff.shape[1:])))


def symmetric_start(hamiltonian: Hamiltonian, rows: Rows, spins: int) -> tuple[Orbitals, bool]:
    """The orbitals that start the SCF, and whether they keep the symmetry of H.

    A degenerate Fermi level leaves the choice of orbitals to rounding. It is refused for a shell
    in the bulk of a restricted lattice model, and otherwise split by a fixed perturbation.
    """
    first = None
    for guess in hamiltonian.guess_parts(rows):
        orbitals = _orbitals_of(rows, guess[:spins])
        if rows.team.broadcast(has_gap(orbitals, hamiltonian.nelec, SAME_LEVEL)):
            return orbitals, True
        first = first or (guess[:spins], orbitals)
    assert first
    guess, orbitals = first
    if spins == 1 and isinstance(hamiltonian, GridHamiltonian):
        rows.team.on_root(lambda: _refuse_open_shell(orbitals, hamiltonian.nelec[0]))
    splitting = 1e-3 * (np.ptp(orbitals.energy[0]) or 1.0)
    return diagonalise(rows, guess + splitting * noise(rows, spins)), False


def has_closed_shell(hamiltonian: Hamiltonian) -> bool:
    """Whether a restricted start has a gap. For small systems: each rank works alone."""
    rows = Rows(Team(), hamiltonian.size)
    starts = (diagonalise(rows, guess[:1]) for guess in hamiltonian.guess_parts(rows))
    return any(has_gap(start, hamiltonian.nelec, SAME_LEVEL) for start in starts)


def _refuse_open_shell(orbitals: Orbitals, filled: int) -> None:
    levels, coeff = orbitals.energy[0], orbitals.coeff[0]
    resolution = SAME_LEVEL * np.ptp(levels) + 1e-14 * np.abs(levels).max()
    closed = np.concatenate([[0], np.flatnonzero(np.diff(levels) > resolution) + 1, [len(levels)]])
    below, above = closed[closed < filled][-1], closed[closed > filled][0]
    density = np.vecdot(coeff[:, below:above], coeff[:, below:above])
    if density.mean() ** 2 >= _LOCALISED * np.mean(density**2):
        raise NoGapError(
            f"no gap: the Fermi level is degenerate, with {2 * (filled - below)} electrons in a "
            f"shell of {above - below} orbitals. The nearest closed shells hold {2 * below} and "
            f"{2 * above} electrons. Use one of those fillings, or break the symmetry with "
            "--unrestricted (unrestricted=True)"
        )


def antiferromagnetic_start(hamiltonian: GridHamiltonian, rows: Rows) -> Orbitals:
    """Add a staggered field, of opposite signs for the two spins."""
    field = staggered_field(rows, hamiltonian.h, hamiltonian.kernel.diagonal)
    return diagonalise(rows, next(hamiltonian.guess_parts(rows)) + np.array([-field, field]))


def staggered_field(rows: Rows, h: Array, on_site: Array) -> Array:
    """This rank's part of a diagonal matrix whose sign alternates along the strongest bonds."""
    bonds = np.abs(rows.part(h)) * (1 - rows.identity())
    strongest = np.argsort(-bonds, axis=1, kind="stable")[:, :_MOST_BONDS]
    # A link from each site to the first joins those that no bond does.
    partners = np.pad(strongest, ((0, 0), (1, 0)))
    strengths = rows.vector(np.take_along_axis(bonds, partners, axis=1).T)
    partners = rows.vector(partners.T)
    signs = rows.team.on_root(lambda: _alternating_signs(partners, strengths))
    return rows.identity() * signs * (np.abs(on_site) + strengths.max()) / 2


def _alternating_signs(partners: Array, strengths: Array) -> Array:
    """Along the tree of the strongest bonds, which are given as [bond, site]."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    size = partners.shape[1]
    pairs, first = np.unique(np.arange(size) * size + partners, return_index=True)
    weights = 2 - strengths.ravel()[first] / (strengths.max() + 1e-300)  # strong bonds weigh least
    ends = np.array(np.divmod(pairs, size), np.int32)
    tree = minimum_spanning_tree(csr_array((weights, tuple(ends)), shape=(size, size)))
    order, parents = breadth_first_order(tree, 0, directed=False)
    signs = np.ones(size)
    for site in order[1:]:
        signs[site] = -signs[parents[site]]
    return signs
