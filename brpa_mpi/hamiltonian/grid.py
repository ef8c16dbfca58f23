"""Hamiltonians whose interaction couples site densities: Eq. (aux_H) of the paper."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array, symmetric_matrix
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.hamiltonian.structure import detect_kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team


class GridHamiltonian(Hamiltonian):
    """H = e0 + sum h_xy a+_x a_y + 1/2 sum V_xy n_x n_y - 1/2 sum V_xx n_x.

    `h` and `v` are real, symmetric, spin-free N x N matrices, and n_x counts both spins.
    The structure of `v` is detected, unless it is a kernel object. `nelec` is (up, down),
    or a total that takes the lowest spin.
    """

    def __init__(
        self, h: ArrayLike, v: ArrayLike | Kernel, nelec: int | Sequence[int], e0: float = 0.0
    ) -> None:
        self.h = symmetric_matrix("h", h)
        super().__init__(len(self.h), nelec, e0)
        if not isinstance(v, Kernel):
            v = detect_kernel(symmetric_matrix("v", v, self.size))
        if v.size != self.size:
            raise InputError(f"v has {v.size} sites, but h has {self.size}")
        self.kernel = v

    @property
    def v(self) -> Array:
        return self.kernel.matrix

    def core(self, spin: int) -> Array:
        return self.h

    def fock(self, densities: Sequence[Array]) -> list[Array]:
        return list(self.fock_part(Rows(Team(), self.size), np.asarray(densities)))

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        """f0_xy = h_xy + delta_xy sum_u V_xu n_u - V_xy rho_xy."""
        v, charge = rows.part(self.v), 2 * rows.diagonal(densities).mean(axis=0)
        hartree = rows.part(self.h) + rows.identity() * np.vecdot(v, charge)[:, None]
        return hartree - densities * v

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        return np.einsum("xp,xq->pqx", left, right, order="C")

    def fingerprint(self) -> str:
        return self._digest(self.h, self.v)

    def describe(self) -> str:
        slow = " (no FFT or sparse structure found)" if self.kernel.name == "dense" else ""
        return f"grid of {self.size} sites, {self.kernel.name} V{slow}"

    def arrays(self) -> dict[str, Array]:
        return {"h": self.h, "v": self.v}

    def guess_parts(self, rows: Rows) -> Iterator[Array]:
        """The hopping alone is a second start, where site energies make the first degenerate."""
        yield from super().guess_parts(rows)
        yield self.core_part(rows, 2) * (1 - rows.identity())
