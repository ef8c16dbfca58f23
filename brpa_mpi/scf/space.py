"""The space in which orbitals vary: spins, their electrons, and what is frozen."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Channel
from brpa_mpi.errors import InputError, NoGapError
from brpa_mpi.result import Orbitals

# A gap below this fraction of the spectrum's width is a degeneracy, split only by rounding.
DEGENERATE = 1e-8


def diagonalise(focks: Sequence[Array] | Array) -> Orbitals:
    energy, coeff = np.linalg.eigh(np.asarray(focks))
    return Orbitals(energy, coeff)


def matrices(orbitals: Orbitals) -> Array:
    """The matrices that `orbitals` diagonalise."""
    return (orbitals.coeff * orbitals.energy[:, None]) @ orbitals.coeff.mT


def densities(orbitals: Orbitals, nelec: Sequence[int]) -> Array:
    pairs = zip(orbitals.coeff, nelec, strict=False)  # restricted orbitals have one spin
    return np.array([coeff[:, :count] @ coeff[:, :count].T for coeff, count in pairs])


def gap(orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """The lowest empty level less the highest occupied one, of either spin."""
    pairs = list(zip(orbitals.energy, nelec, strict=False))
    lowest_empty = min(e[count:].min(initial=np.inf) for e, count in pairs)
    return float(lowest_empty - max(e[:count].max(initial=-np.inf) for e, count in pairs))


def least_transition(orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """The least gap within one spin. It is the one that the theory needs to be positive."""
    spins = zip(*orbitals, nelec, strict=False)
    return min(gap(Orbitals(e[None], c[None]), [count]) for e, c, count in spins)


def has_gap(orbitals: Orbitals, nelec: Sequence[int], fraction: float = DEGENERATE) -> bool:
    width = np.ptp(orbitals.energy, axis=1).max()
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


def spin_squared(orbitals: Orbitals, nelec: Sequence[int]) -> float:
    """<S^2> of the determinant."""
    up, down = nelec
    if len(orbitals.coeff) == 1:
        return 0.0
    overlap = orbitals.coeff[0][:, :up].T @ orbitals.coeff[1][:, :down]
    return float((up - down) ** 2 / 4 + (up + down) / 2 - np.vdot(overlap, overlap))


def frozen_indices(frozen: int | Sequence[int], size: int, nelec: Sequence[int]) -> list[int]:
    indices = range(frozen) if isinstance(frozen, int) else frozen
    if isinstance(frozen, int) and frozen > max(nelec):
        raise InputError(f"frozen = {frozen}, but only {max(nelec)} orbitals are occupied")
    if len(indices) and max(indices) >= size:
        raise InputError(f"frozen orbital {max(indices)} does not exist: there are {size}, from 0")
    return list(indices)


class ActiveSpace:
    """The span of a reference's orbitals that are not frozen."""

    def __init__(self, reference: Orbitals, nelec: Sequence[int], frozen: int | Sequence[int]):
        size = reference.energy.shape[1]
        self._reference, self._nelec = reference, nelec
        self._active = np.setdiff1d(np.arange(size), frozen_indices(frozen, size, nelec))
        self.electrons = [int((self._active < count).sum()) for count in nelec]
        self._basis = reference.coeff[:, :, self._active] if len(self._active) < size else None

    def project(self, operators: Array) -> Array:
        """One matrix a spin, within this space."""
        return operators if self._basis is None else self._basis.mT @ operators @ self._basis

    def orbitals(self, projected: Array) -> Orbitals:
        """The eigenvectors of projected Fock matrices, among the frozen orbitals."""
        found = diagonalise(projected)
        if self._basis is None:
            return found
        energy, coeff = self._reference.energy.copy(), self._reference.coeff.copy()
        energy[:, self._active], coeff[:, :, self._active] = found.energy, self._basis @ found.coeff
        return Orbitals(energy, coeff)

    def channels(self, orbitals: Orbitals, focks: Array | None = None) -> list[Channel]:
        """The spins that have a transition. Without `focks`, they cannot serve for sigma."""
        channels = []
        for spin, (energy, coeff) in enumerate(zip(*orbitals, strict=True)):
            by_energy = self._active[np.argsort(energy[self._active], kind="stable")]
            filled = by_energy < self._nelec[spin]
            i, a = by_energy[filled], by_energy[~filled]
            if not (i.size and a.size):
                continue
            occupied, virtual = coeff.take(i, axis=1), coeff.take(a, axis=1)
            f_ov = (
                np.zeros((i.size, a.size)) if focks is None else occupied.T @ focks[spin] @ virtual
            )
            weight = 2 // len(orbitals.coeff)
            channels.append(Channel(spin, weight, occupied, virtual, energy[i], energy[a], f_ov))
        return channels
