"""The Hartree-Fock energy to second order in the rotations of occupied into virtual orbitals.

A rotation turns phi_i into phi_i + sum_a x_ia phi_a + ... With w_ia = e_a - e_i,

    E(x) = E + 4 / spins * sum_ia x_ia (f_ia + (w_ia x_ia + u_ia) / 2),

where u is the J - K of the density change sum_ia x_ia (phi_i phi_a^T + phi_a phi_i^T).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.space import Determinant

# Added to |w| in the preconditioner, in typical transition energies: across a small gap, the
# interaction sets the curvature.
_LEAST_TRANSITION = 0.05


class _Spin(NamedTuple):
    index: int
    holes: Rows  # how the rows i of x are divided
    occupied: Array
    virtual: Array
    transitions: Array  # this rank's part of w


def semicanonical(rows: Rows, state: Determinant, nelec: tuple[int, int]) -> Determinant:
    """The same determinant, with f diagonal among the occupied and among the virtual orbitals."""
    energy, part = np.empty_like(state.orbitals.energy), rows.part(state.orbitals.coeff).copy()
    for spin, (coeff, fock) in enumerate(zip(state.orbitals.coeff, state.focks, strict=True)):
        for block in (slice(nelec[spin]), slice(nelec[spin], None)):
            if size := coeff[:, block].shape[1]:
                within = space.matrix_elements(rows, coeff[:, block], fock, coeff[:, block])
                levels, vectors = space.diagonalise(rows.resized(size), within[None])
                energy[spin, block] = levels[0]
                part[spin, :, block] = part[spin, :, block] @ vectors[0]
    return replace(state, orbitals=Orbitals(energy, rows.whole(part)))


def typical_transition(orbitals: Orbitals, nelec: tuple[int, int]) -> float:
    """Twice the median distance of a level from the Fermi level, which core levels leave alone."""
    levels = np.sort(orbitals.energy, axis=1)
    distances = [
        np.abs(e - e[max(filled - 1, 0) : filled + 1].mean())
        for e, filled in zip(levels, nelec, strict=False)
    ]
    return float(max(2 * np.median(distances), 1e-3 * np.ptp(levels))) or 1.0


class Expansion:
    """E(y) = energy + unit (gradient . y + y . hessian(y) / 2) about one determinant.

    y is x times about (w / typical w)^1/2, so most eigenvalues of this Hessian lie near 1. Each
    rank holds its rows of y for both spins, as one flat array. Methods are collective.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, rows: Rows, state: Determinant, poll: Callable[[], None]
    ) -> None:
        self._hamiltonian, self.rows, self._poll = hamiltonian, rows, poll
        self.state, self.energy = semicanonical(rows, state, hamiltonian.nelec), state.energy
        self._spins: list[_Spin] = []
        for spin, (e, coeff) in enumerate(zip(*self.state.orbitals, strict=True)):
            if 0 < (filled := hamiltonian.nelec[spin]) < rows.size:
                holes = rows.resized(filled)
                w = e[filled:] - e[holes.own, None]
                self._spins.append(_Spin(spin, holes, coeff[:, :filled], coeff[:, filled:], w))
        self.dimension = sum(x.holes.size * x.virtual.shape[1] for x in self._spins)
        self._typical = typical_transition(self.state.orbitals, hamiltonian.nelec)
        self._w = _flat([x.transitions for x in self._spins]) / self._typical
        self._scale = (np.abs(self._w) + _LEAST_TRANSITION) ** -0.5
        self.unit = 4 / len(state.focks) * self._typical
        coupling = self.couplings(state.focks)
        self.gradient = self._scale * coupling / self._typical
        # As DIIS measures it: the root mean square, over orbitals, of |f phi - e phi|.
        self.residual = self.norm(coupling) * (2 / len(state.focks) / rows.size) ** 0.5

    def norm(self, vector: Array) -> float:
        return self.rows.team.total(vector @ vector) ** 0.5

    def couplings(self, operators: Array) -> Array:
        """The elements (i, a), from this rank's part of one operator a spin."""
        return _flat(
            [
                space.matrix_elements(self.rows, x.occupied, operators[x.index], x.virtual)
                for x in self._spins
            ]
        )

    def _angles(self, y: Array) -> Iterator[tuple[_Spin, Array]]:
        """The whole x of each spin."""
        ends = np.cumsum([spin.transitions.size for spin in self._spins])
        for spin, part in zip(self._spins, np.split(self._scale * y, ends[:-1]), strict=True):
            yield spin, spin.holes.whole(part.reshape(spin.transitions.shape))

    def hessian(self, y: Array) -> Array:
        """One Fock matrix and 3 N^3 flops a spin, with no diagonalisation."""
        self._poll()
        rows, half = self.rows, np.zeros_like(self.state.densities)
        for spin, x in self._angles(y):
            half[spin.index] = rows.part(spin.occupied) @ x @ spin.virtual.T
        focks = self._hamiltonian.fock_part(rows, half + rows.transposed(half))
        u = self.couplings(focks - self._hamiltonian.core_part(rows, len(focks)))
        return self._scale * (self._w * self._scale * y + u / self._typical)

    def rotated(self, y: Array) -> Determinant:
        """The orbitals times exp([[0, -x], [x^T, 0]]), by a series that each rank sums alone."""
        rows, (energy, coeff) = self.rows, self.state.orbitals
        part = rows.part(coeff).copy()
        for spin, x in self._angles(y):
            term, filled = part[spin.index].copy(), len(x)
            for order in count(1):
                self._poll()
                term = np.hstack([term[:, filled:] @ x.T, -term[:, :filled] @ x]) / order
                part[spin.index] += term
                if self.norm(term.ravel()) < np.finfo(float).eps:
                    break
        return space.determinant(self._hamiltonian, rows, Orbitals(energy, rows.whole(part)))


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
