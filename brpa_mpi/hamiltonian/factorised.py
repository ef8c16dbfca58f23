"""Hamiltonians with three-index integrals held in memory."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array, blocks, real_array, symmetric_matrix
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel
from brpa_mpi.hamiltonian.occupation import OwnDeterminant, best_determinant
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team

_ORBITAL_BLOCK = 8


class FactorisedHamiltonian(Hamiltonian):
    """(pq|rs) = sum_PQ b[P, p, q] v[P, Q] b[Q, r, s], in an orthonormal basis.

    `v` is the identity by default; a vector stands for a diagonal matrix. Where each spin has
    its own basis, `h` and `b` have a first axis of length 2.
    """

    def __init__(
        self,
        h: ArrayLike,
        b: ArrayLike,
        nelec: int | Sequence[int],
        e0: float = 0.0,
        v: ArrayLike | None = None,
    ) -> None:
        h, b = real_array("h", h), real_array("b", b)
        self.spin_dependent = h.ndim == 3 and len(h) == 2
        cores = h if self.spin_dependent else [h]
        self._cores = [symmetric_matrix("h", core) for core in cores]
        super().__init__(len(self._cores[0]), nelec, e0)
        if b.ndim != h.ndim + 1 or b.shape[:-3] + b.shape[-2:] != h.shape or not b.size:
            expected = ", ".join(map(str, [*h.shape[:-2], "naux", *h.shape[-2:]]))
            raise InputError(f"b must have the shape ({expected}), not {b.shape}")
        self._factors = [
            np.stack([symmetric_matrix("b[P]", matrix) for matrix in factor], axis=2)  # [p, q, P]
            for factor in (b if self.spin_dependent else [b])
        ]
        self.kernel = _metric(v, b.shape[-3])

    def core(self, spin: int) -> Array:
        return self._cores[spin * self.spin_dependent]

    def _factor(self, spin: int) -> Array:
        return self._factors[spin * self.spin_dependent]

    def fock(self, densities: Sequence[Array]) -> list[Array]:
        return list(self.fock_part(Rows(Team(), self.size), np.asarray(densities)))

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        """f0_pq = h_pq + sum_rs (pq|rs) (rho up + rho down)_rs - (pr|qs) rho_rs."""
        factors = [self._factor(spin) for spin in range(len(densities))]
        charges = [np.tensordot(x, b[rows.own]) for b, x in zip(factors, densities, strict=True)]
        potential = self.kernel.apply(rows.team.sum(2 * np.mean(charges, axis=0)))
        focks = self.core_part(rows, len(densities))
        for fock, b, density in zip(focks, factors, rows.whole(densities), strict=True):
            lines = b.reshape(self.size, -1)
            dressed = self.kernel.apply_right(density @ b[rows.own])
            fock += b[rows.own] @ potential - dressed.reshape(-1, lines.shape[1]) @ lines.T
        return focks

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        return transform(team, self._factor(spin), left, right)

    def vertex_cost(self, left: int, right: int) -> float:
        return 3.0 * left * self.size * (self.size + right) * self.kernel.size

    def memory(self, ranks: int) -> tuple[float, float]:
        held = sum(factor.nbytes for factor in self._factors)
        return held + 2.0 * self._factors[0].nbytes, 0.0  # a Fock matrix takes two copies

    def arrays(self) -> dict[str, Array]:
        return {"h": np.array(self._cores) if self.spin_dependent else self._cores[0]}

    def guess_parts(self, rows: Rows) -> Iterator[Array]:
        own = self.own_determinant(rows.team)
        if own.is_solution:
            yield self.fock_part(rows, rows.identity() * own.filled[:, None])
        else:
            yield from super().guess_parts(rows)

    def own_determinant(self, team: Team) -> OwnDeterminant:
        return team.on_root(lambda: self._own)

    @property
    def reliable_guess(self) -> bool:
        """Whether the basis functions are Hartree-Fock orbitals already, in any order."""
        return self._own.is_solution

    @cached_property
    def _own(self) -> OwnDeterminant:
        spins = 2 if self.spin_dependent or self.nelec[0] != self.nelec[1] else 1
        factors = [self._factor(spin) for spin in range(spins)]
        potentials = self.kernel.apply_right(np.array([b.diagonal().T for b in factors]))
        response = np.empty((spins, self.size, self.size, spins, self.size))
        for spin, b in enumerate(factors):
            response[spin] = np.tensordot(b, 2 / spins * potentials, (2, 2))  # (pq|kk)
            for k, pairs in enumerate(b):
                response[spin, :, :, spin, k] -= self.kernel.apply_right(pairs) @ pairs.T  # (pk|qk)
        cores = np.array([self.core(spin) for spin in range(spins)])
        return best_determinant(cores, response, self.nelec[:spins], self.e0)

    def describe(self) -> str:
        return f"factorised, {self.size} orbitals, {self.kernel.size} auxiliary functions"

    def fingerprint(self) -> str:
        return self._digest(*self._cores, *self._factors, self.kernel.matrix)


def transform(team: Team, factor: Array, left: Array, right: Array) -> Array:
    """factor[p, q, P] in other orbitals, split over the columns of `left`. Collective."""
    size, _, auxiliary = factor.shape
    vertex = team.shared.empty((left.shape[1], right.shape[1], auxiliary))
    written = np.zeros(len(vertex), bool)
    for part in team.own_blocks(left.shape[1], _ORBITAL_BLOCK):
        written[part] = True
        half = left[:, part].T @ factor.reshape(size, -1)
        np.matmul(right.T, half.reshape(-1, size, auxiliary), out=vertex[part])
    return team.shared.assemble(vertex, written)


def decompose(pair_matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Rows b and signs s with pair_matrix = b^T s b, to `threshold` in every element.

    Pivoted Cholesky serves Coulomb integrals. Model or rounded ones can be indefinite.
    """
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(pair_matrix, tol=threshold)
    rows = np.triu(factor[:rank])[:, np.argsort(pivots)]
    del factor
    signs = np.ones(rank)
    parts = blocks(len(pair_matrix), 512)
    miss = max(np.abs(pair_matrix[part] - rows[:, part].T @ rows).max() for part in parts)
    if miss > 2 * threshold + 1e-13 * np.abs(pair_matrix.diagonal()).max():
        values, vectors = np.linalg.eigh(pair_matrix)
        kept = np.abs(values) > threshold
        rows, signs = (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T, np.sign(values[kept])
    return (rows, signs) if len(rows) else (np.zeros((1, len(pair_matrix))), np.ones(1))


def pair_index(p: Array, q: Array) -> Array:
    """The place of (p, q) in a packed lower triangle."""
    high = np.maximum(p, q)
    return high * (high + 1) // 2 + np.minimum(p, q)


def unpack(rows: Array, size: int) -> Array:
    """[P, p, q] from packed rows."""
    return rows[:, pair_index(*np.indices((size, size)))]


def integral_threshold(tol: float, electrons: int) -> float:
    """The error in each integral that `tol` allows: n electrons feel about n^2 of them."""
    return 0.02 * tol / max(electrons, 1)


def _metric(v: ArrayLike | None, size: int) -> Kernel:
    metric = np.ones(size) if v is None else real_array("v", v)
    if metric.shape == (size,):
        return DiagonalKernel(metric.copy())
    return Kernel(symmetric_matrix("v", metric, size))
