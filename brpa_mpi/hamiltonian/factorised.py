"""Hamiltonians with three-index integrals held in memory."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array, blocks, real_array, symmetric_matrix
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel
from brpa_mpi.parallel import Team

_AUXILIARY_BLOCK = 64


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
            np.array([symmetric_matrix("b[P]", matrix) for matrix in factor])
            for factor in (b if self.spin_dependent else [b])
        ]
        self.kernel = _metric(v, b.shape[-3])

    def core(self, spin: int) -> Array:
        return self._cores[spin * self.spin_dependent]

    def _factor(self, spin: int) -> Array:
        return self._factors[spin * self.spin_dependent]

    def fock(self, densities: Sequence[Array]) -> list[Array]:
        factors = [self._factor(spin) for spin in range(len(densities))]
        charges = [np.tensordot(b, rho) for b, rho in zip(factors, densities, strict=True)]
        potential = self.kernel.apply(2 * np.mean(charges, axis=0))
        focks = []
        for spin, (b, density) in enumerate(zip(factors, densities, strict=True)):
            screened = self.kernel.apply(b.reshape(len(b), -1)).reshape(b.shape)
            exchange = np.tensordot(b @ density, screened, axes=([0, 2], [0, 1]))
            focks.append(self.core(spin) + np.tensordot(potential, b, axes=1) - exchange)
        return focks

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        b = self._factor(spin)
        vertex = team.shared_zeros((left.shape[1], right.shape[1], len(b)))
        for part in team.mine(blocks(len(b), _AUXILIARY_BLOCK)):
            vertex[:, :, part] = (left.T @ b[part] @ right).transpose(1, 2, 0)
        return team.assemble(vertex)

    def describe(self) -> str:
        return f"factorised, {self.size} orbitals, {self.kernel.size} auxiliary functions"

    def fingerprint(self) -> str:
        return self._digest(*self._cores, *self._factors, self.kernel.matrix)


def _metric(v: ArrayLike | None, size: int) -> Kernel:
    metric = np.ones(size) if v is None else real_array("v", v)
    if metric.shape == (size,):
        return DiagonalKernel(metric.copy())
    return Kernel(symmetric_matrix("v", metric, size))
