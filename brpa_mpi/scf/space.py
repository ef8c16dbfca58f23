"""Determinants, and the space in which their orbitals vary: spins, and what is frozen.

Orbitals are whole, and all other matrices are parts, in the sense of parallel/rows.py. On a mesh,
each has an axis k after the spin, and the same bands are filled at every k.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.request import Channel
from brpa_mpi.errors import InputError, NoGapError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals

# A gap below this fraction of the spectrum's width is a degeneracy, split only by rounding.
DEGENERATE = 1e-8


def diagonalise(rows: Rows, focks: Array) -> Orbitals:
    """The whole orbitals, from this rank's part of one matrix a spin. Collective."""
    return Orbitals(*linalg.eigh(rows, focks))


def matrices(rows: Rows, orbitals: Orbitals) -> Array:
    """This rank's part of the matrices that `orbitals` diagonalise."""
    return (rows.part(orbitals.coeff) * orbitals.energy[..., None, :]) @ adjoint(orbitals.coeff)


def densities(rows: Rows, orbitals: Orbitals, nelec: Sequence[int]) -> Array:
    """This rank's part of rho[spin] = sum_i phi_i phi_i^T."""
    pairs = zip(orbitals.coeff, nelec, strict=False)  # restricted orbitals have one spin
    return np.array([rows.part(c)[..., :count] @ adjoint(c[..., :count]) for c, count in pairs])


@dataclass(frozen=True)
class Determinant:
    """Whole orbitals, with this rank's part of their density and Fock matrices."""

    orbitals: Orbitals
    densities: Array
    focks: Array  # f0
    energy: float


def determinant(hamiltonian: Hamiltonian, rows: Rows, orbitals: Orbitals) -> Determinant:
    """Collective."""
    rho = densities(rows, orbitals, hamiltonian.nelec)
    focks = hamiltonian.fock_part(rows, rho)
    return Determinant(orbitals, rho, focks, hamiltonian.energy_of_parts(rows, rho, focks))


def matrix_elements(rows: Rows, left: Array, operator: Array, right: Array) -> Array:
    """This rank's part of left^T operator right, from its part of `operator`. Collective."""
    own = rows.resized(left.shape[-1]).own
    return adjoint(left[..., own]) @ rows.whole(operator @ right)


def gap(orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """The lowest empty level less the highest occupied one, of either spin."""
    pairs = list(zip(orbitals.energy, nelec, strict=False))
    lowest_empty = min(e[..., count:].min(initial=np.inf) for e, count in pairs)
    return float(lowest_empty - max(e[..., :count].max(initial=-np.inf) for e, count in pairs))


def least_transition(orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """The least gap within one spin. It is the one that the theory needs to be positive."""
    spins = zip(*orbitals, nelec, strict=False)
    return min(gap(Orbitals(e[None], c[None]), [count]) for e, c, count in spins)


def has_gap(orbitals: Orbitals, nelec: Sequence[int], fraction: float = DEGENERATE) -> bool:
    width = max(map(np.ptp, orbitals.energy))
    return (
        least_transition(orbitals, nelec) > fraction * width + 1e-14 * np.abs(orbitals.energy).max()
    )


def require_gap(orbitals: Orbitals, nelec: Sequence[int]) -> None:
    if not has_gap(orbitals, nelec):
        raise NoGapError(
            f"no gap: the lowest transition energy is {least_transition(orbitals, nelec):.3g}, so "
            "the Fermi level is degenerate or the levels are out of order. Try unrestricted "
            "orbitals, another charge or spin, or a less symmetric geometry"
        )


def spin_squared(rows: Rows, orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """<S^2> of the determinant. Collective."""
    up, down = nelec
    if len(orbitals.coeff) == 1:
        return 0.0
    return (up - down) ** 2 / 4 + (up + down) / 2 - rows.dot(*densities(rows, orbitals, nelec))


def frozen_indices(frozen: int | Sequence[int], size: int, nelec: Sequence[int]) -> list[int]:
    indices = range(frozen) if isinstance(frozen, int) else frozen
    if isinstance(frozen, int) and frozen > max(nelec):
        raise InputError(f"frozen = {frozen}, but only {max(nelec)} orbitals are occupied")
    if len(indices) and max(indices) >= size:
        raise InputError(f"frozen orbital {max(indices)} does not exist: there are {size}, from 0")
    return list(indices)


class ActiveSpace:
    """The span of a reference's orbitals that are not frozen. Methods are collective.

    Matrices on the sites are divided as `site_rows`, and those within this space as `rows`.
    """

    def __init__(
        self, team: Team, reference: Orbitals, nelec: Sequence[int], frozen: int | Sequence[int]
    ) -> None:
        size = reference.energy.shape[-1]
        self._reference, self._nelec = reference, nelec
        self._active = np.setdiff1d(np.arange(size), frozen_indices(frozen, size, nelec))
        self.electrons = [int((self._active < count).sum()) for count in nelec]
        on_mesh, cells = reference.energy.ndim == 3, reference.energy.shape[1]
        self.site_rows = Rows.on_mesh(team, size, cells) if on_mesh else Rows(team, size)
        self.rows = self.site_rows.resized(len(self._active))
        self._basis = None
        if len(self._active) < size:
            self._basis = self._columns(reference.coeff, self._active)

    @property
    def has_transitions(self) -> bool:
        return any(0 < count < len(self._active) for count in self.electrons)

    def _columns(self, coeff: Array, chosen: Array) -> Array:
        return self.site_rows.whole(self.site_rows.part(coeff).take(chosen, axis=-1))

    def project(self, operators: Array) -> Array:
        """One matrix a spin, within this space."""
        if self._basis is None:
            return operators
        return matrix_elements(self.site_rows, self._basis, operators, self._basis)

    def orbitals(self, projected: Array) -> Orbitals:
        """The eigenvectors of projected Fock matrices, among the frozen orbitals."""
        found, rows = diagonalise(self.rows, projected), self.site_rows
        if self._basis is None:
            return found
        energy, coeff = self._reference.energy.copy(), rows.part(self._reference.coeff).copy()
        energy[..., self._active] = found.energy
        coeff[..., self._active] = rows.part(self._basis) @ found.coeff
        return Orbitals(energy, rows.whole(coeff))

    def channels(self, orbitals: Orbitals, focks: Array | None = None) -> list[Channel]:
        """The spins that have a transition. Without `focks`, they cannot serve for sigma."""
        channels, rows = [], self.site_rows
        for spin, (energy, coeff) in enumerate(zip(*orbitals, strict=True)):
            levels = energy.reshape(-1, rows.size)[0]  # bands have the same order at every k
            by_energy = self._active[np.argsort(levels[self._active], kind="stable")]
            filled = by_energy < self._nelec[spin]
            i, a = by_energy[filled], by_energy[~filled]
            if not (i.size and a.size):
                continue
            occupied, virtual = self._columns(coeff, i), self._columns(coeff, a)
            f_ov = np.broadcast_to(0.0, (*energy.shape[:-1], i.size, a.size))
            if focks is not None:
                part = matrix_elements(rows, occupied, focks[spin], virtual)
                f_ov = rows.resized(i.size).whole(part)
            weight = 2 // len(orbitals.coeff)
            channels.append(
                Channel(spin, weight, occupied, virtual, energy[..., i], energy[..., a], f_ov)
            )
        return channels
