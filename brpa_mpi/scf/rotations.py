"""The Hartree-Fock energy to second order in the rotations of occupied into virtual orbitals.

A rotation turns phi_i into phi_i + sum_a x_ia phi_a + ... With w_ia = e_a - e_i,

    E(x) = E + 4 / spins * sum_ia x_ia (f_ia + (w_ia x_ia + u_ia) / 2),

where u is the J - K of the density change sum_ia x_ia (phi_i phi_a^T + phi_a phi_i^T).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.space import Determinant

# Added to |w| in the preconditioner, in typical transition energies: across a small gap, the
# interaction sets the curvature.
_LEAST_TRANSITION = 0.05
_TAIL = 1e-10  # of the largest element: far below the rounding of single precision


class _Block(NamedTuple):
    spin: int
    holes: Rows  # how the rows i of x are divided
    transitions: Array  # this rank's part of w

    def split(self, coeff: Array) -> list[Array]:
        """The occupied and the virtual orbitals."""
        return np.split(coeff[self.spin], [self.holes.size], axis=1)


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


def is_large_grid(hamiltonian: Hamiltonian, rows: Rows) -> bool:
    """Whether matrix products and diagonalisations take the time, and Fock matrices do not."""
    return rows.split and isinstance(hamiltonian, GridHamiltonian)


class Expansion:
    """E(y) = energy + unit (gradient . y + y . hessian(y) / 2) about one determinant.

    y is x times about (w / typical w)^1/2, so most eigenvalues of this Hessian lie near 1. Each
    rank holds its rows of y for both spins, as one flat array. Methods are collective.

    Unless `canonical`, nothing is diagonalised. The state then keeps its old levels, and w x
    becomes x f_vv - f_oo x, which serves while the orbitals are nearly canonical.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        rows: Rows,
        state: Determinant,
        poll: Callable[[], None],
        canonical: bool = True,
    ) -> None:
        self._hamiltonian, self.rows, self._poll = hamiltonian, rows, poll
        self.state = semicanonical(rows, state, hamiltonian.nelec) if canonical else state
        self.energy, self._is_canonical = state.energy, canonical
        # A Hessian product only steers the steps, so a large grid takes it in single precision.
        self.precision: type = np.float32 if is_large_grid(hamiltonian, rows) else np.float64
        self._blocks: list[_Block] = []
        for spin, e in enumerate(self.state.orbitals.energy):
            if 0 < (filled := hamiltonian.nelec[spin]) < rows.size:
                holes = rows.resized(filled)
                w = e[filled:] - e[holes.own, None]
                self._blocks.append(_Block(spin, holes, w))
        self.dimension = sum(x.holes.size * (rows.size - x.holes.size) for x in self._blocks)
        self._typical = typical_transition(self.state.orbitals, hamiltonian.nelec)
        self._w = _flat([x.transitions / self._typical for x in self._blocks]).astype(
            self.precision
        )
        self._scale = (np.abs(self._w) + _LEAST_TRANSITION) ** -0.5
        self.unit = 4 / len(state.focks) * self._typical
        coupling = self.couplings(state.focks)
        self.gradient = self._scale * coupling / self._typical
        # As DIIS measures it: the root mean square, over orbitals, of |f phi - e phi|.
        self.residual = self.norm(coupling) * (2 / len(state.focks) / rows.size) ** 0.5

    def norm(self, vector: Array) -> float:
        return self.rows.team.total(float(vector @ vector)) ** 0.5

    def couplings(self, operators: Array) -> Array:
        """The elements (i, a), from this rank's part of one operator a spin."""
        return self._couplings(operators, self.state.orbitals.coeff)

    def _couplings(self, operators: Array, coeff: Array) -> Array:
        parts = []
        for block in self._blocks:
            occupied, virtual = block.split(coeff)
            parts.append(space.matrix_elements(self.rows, occupied, operators[block.spin], virtual))
        return _flat(parts)

    def _angles(self, y: Array, dtype: type) -> Iterator[tuple[_Block, Array]]:
        """The whole x of each spin."""
        ends = np.cumsum([block.transitions.size for block in self._blocks])
        parts = np.split(np.multiply(self._scale, y, dtype=dtype), ends[:-1])
        for block, part in zip(self._blocks, parts, strict=True):
            yield block, block.holes.whole(part.reshape(block.transitions.shape))

    def hessian(self, y: Array) -> Array:
        """One Fock matrix and 3 N^3 flops a spin, with no diagonalisation."""
        self._poll()
        rows, coeff = self.rows, self._rounded_orbitals
        half = np.zeros(self.state.densities.shape, coeff.dtype)
        angles = list(self._angles(y, self.precision))
        for block, x in angles:
            occupied, virtual = block.split(coeff)
            np.matmul(rows.part(occupied) @ x, virtual.T, out=half[block.spin])
        half += rows.transposed(half)
        u = self._couplings(self._response(half), coeff)
        if self._is_canonical:
            return self._scale * (self._w * self._scale * y + u / self._typical)
        pairs = zip(angles, self._fock_blocks, strict=True)
        u += _flat([x[block.holes.own] @ f_vv - f_oo @ x for (block, x), (f_oo, f_vv) in pairs])
        return self._scale / self._typical * u

    @cached_property
    def _fock_blocks(self) -> list[tuple[Array, Array]]:
        """This rank's part of f_oo, and the whole f_vv."""
        rows, coeff, found = self.rows, self._rounded_orbitals, []
        for block in self._blocks:
            fock = _rounded(self.state.focks[block.spin], self.precision)
            f_oo, f_vv = (space.matrix_elements(rows, x, fock, x) for x in block.split(coeff))
            found.append((f_oo, rows.resized(f_vv.shape[1]).whole(f_vv)))
        return found

    @cached_property
    def _rounded_orbitals(self) -> Array:
        return self.rows.whole(_rounded(self.rows.part(self.state.orbitals.coeff), self.precision))

    def _response(self, change: Array) -> Array:
        """J - K of a change in the densities, which it may overwrite."""
        rows, hamiltonian = self.rows, self._hamiltonian
        if not isinstance(hamiltonian, GridHamiltonian):
            return hamiltonian.fock_part(rows, change) - hamiltonian.core_part(rows, len(change))
        charge = 2 * rows.diagonal(change).mean(axis=0)
        change *= self._minus_v
        np.einsum("sxx->sx", change[..., rows.own])[...] -= self._minus_v @ charge
        return change

    @cached_property
    def _minus_v(self) -> Array:
        v = self.rows.part(self._hamiltonian.kernel.matrix)
        return np.negative(v, dtype=self.precision)

    def rotated(self, y: Array) -> Determinant:
        """The orbitals times exp([[0, -x], [x^T, 0]])."""
        rows, (energy, coeff) = self.rows, self.state.orbitals
        part = rows.part(coeff).copy()
        for block, x in self._angles(y, np.float64):
            occupied, virtual = block.split(part)
            cosine, sine, versine = self._trigonometry(block.holes, x)
            partners = virtual @ x.T
            virtual -= (occupied @ sine + partners @ versine) @ x
            occupied[...] = occupied @ cosine + partners @ sine
        return space.determinant(self._hamiltonian, rows, Orbitals(energy, rows.whole(part)))

    def _trigonometry(self, holes: Rows, x: Array) -> Array:
        """The whole cos t, sin t / t and (1 - cos t) / t^2, by their series in t^2 = x x^T."""
        term = holes.part(x) @ x.T / -2
        square, sums = holes.whole(2 * term), holes.identity() * [[[1.0]], [[1.0]], [[0.5]]]
        bound = self.norm(holes.part(square).ravel())
        for order in count(2, 2):  # term = (-t^2)^(order / 2) / order!
            self._poll()
            following = (order + 1) * (order + 2)
            for total, divisor in zip(sums, (1, order + 1, following), strict=True):
                total += term / divisor
            if self.norm(term.ravel()) * bound / following < np.finfo(float).eps:
                break
            term = term @ square / following
        return holes.whole(sums)


def _rounded(array: Array, dtype: type) -> Array:
    """Without the far tails of local orbitals, whose products would be slow subnormal numbers."""
    sizes = np.abs(array)
    return np.multiply(array, sizes > _TAIL * sizes.max(initial=0.0), dtype=dtype)


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts] or [np.zeros(0)])
