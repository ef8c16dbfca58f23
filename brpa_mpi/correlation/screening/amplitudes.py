"""The three kinds of doubles amplitudes, all of the form T_ia,jb = B[ia] U(w_ia, w_jb) B[jb]^T.

U is interpolated in both arguments from its values U_mn at the nodes.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.screening.acfd import Frequencies
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.quadrature.interpolation import Interpolation


class Amplitudes:
    """U_mn, never held whole, and the direct energy that it gives."""

    screening_ratio = 1.0  # about how many times larger the unscreened direct energy is
    opposite_spin: float | None = None  # the part of the direct energy between two channels

    def __init__(self, nodes: Interpolation, kernel: Kernel, direct: float = np.nan) -> None:
        self.nodes, self.kernel, self.direct = nodes, kernel, direct

    def energy_of(self, rows: Rows, sums: Array) -> float:
        """1/2 sum_mn tr(U_mn Q_n V Q_m), for this rank's part of other pair sums. Collective.

        With the sums of all pairs it is the direct energy. It takes 6 M N^3.
        """
        dressed = self._dressed(rows, sums)
        left = self.kernel.apply_right(np.tensordot(self.nodes.cauchy, rows.transposed(dressed), 1))
        return -rows.dot(rows.transposed(left), self.kernel.apply_right(dressed)) / 2

    def _dressed(self, rows: Rows, sums: Array) -> Array:
        """Q_m L_m."""
        return sums


class FirstOrder(Amplitudes):
    """MP2: U = -V / (w + w'). Made collectively, from this rank's part of the Q_m."""

    def __init__(self, nodes: Interpolation, kernel: Kernel, rows: Rows, sums: Array) -> None:
        right = kernel.apply_right(sums)  # Q_m V
        self._left, self._rows = np.tensordot(nodes.cauchy, rows.transposed(right), axes=1), rows
        # E = -1/2 sum_mn tr(V Q_m V Q_n) / (w_m + w_n).
        super().__init__(nodes, kernel, -rows.dot(self._left, right) / 2)

    def apply(self, vectors: Array) -> Array:
        """sum_n U_mn vectors[n]. Collective."""
        return -self.nodes.cauchy @ _potentials(self._rows, self.kernel, vectors)

    def transposed_potential(self) -> Array:
        """The part of Z_m^T, where sum_jb T_ia,jb B[jb] V = B[ia] Z(w_ia). Here Z = -V C V."""
        return -self.kernel.apply_right(self._left)


class Ring(Amplitudes):
    """RPA: U = -L(w) V L(w')^T / (w + w'). Methods are as in FirstOrder."""

    def __init__(self, nodes: Interpolation, kernel: Kernel, rows: Rows, screening: Array) -> None:
        super().__init__(nodes, kernel)
        self.rows, self.screening = rows, screening  # this rank's part of the L_m
        self.potential = kernel.apply_right(screening - rows.identity())  # of Z = (L - 1) V

    def apply(self, vectors: Array) -> Array:
        rows = self.rows
        sources = rows.team.sum((vectors[:, None, rows.own] @ self.screening)[:, 0])
        potentials = self.nodes.cauchy @ _potentials(rows, self.kernel, sources)
        return -rows.vector(np.vecdot(self.screening, potentials[:, None]))

    def transposed_potential(self) -> Array:
        return self.rows.transposed(self.potential)

    def _dressed(self, rows: Rows, sums: Array) -> Array:
        return np.array([q @ rows.whole(x) for q, x in zip(sums, self.screening, strict=True)])


def _potentials(rows: Rows, kernel: Kernel, vectors: Array) -> Array:
    """V applied to a few vectors that every rank has. Collective."""
    return rows.vector(vectors @ rows.part(kernel.matrix).T)


class Adiabatic(Amplitudes):
    """AC-SOSEX: U = -sum_e weight_e f_e(w) f_e(w') Wbar_e, the corrected Eq. (C_def)."""

    def __init__(
        self,
        nodes: Interpolation,
        kernel: Kernel,
        direct: float,
        frequencies: Frequencies,
        interactions: Array,
    ) -> None:
        super().__init__(nodes, kernel, direct)
        self._frequencies, self._interactions = frequencies, interactions
        self._left = -frequencies.response(nodes.nodes).T * frequencies.weights  # [m, e]

    def energy_of(self, rows: Rows, sums: Array) -> float:
        """Here the pair sums are those at the frequencies."""
        energy = 0.0
        for weight, p, screened in zip(
            self._frequencies.weights, sums, self._interactions, strict=True
        ):
            energy -= weight * rows.dot(rows.transposed(p @ screened), self.kernel.apply_right(p))
        return energy / 2

    def block(self, sites: slice | Array, columns: slice | Array) -> Array:
        """U[m, u, n, v] for u in `sites` and v in `columns`."""
        weights = self._left[:, None] * self._frequencies.response(self.nodes.nodes).T
        block = np.tensordot(weights, self._interactions[:, sites][:, :, columns], axes=1)
        return block.transpose(0, 2, 1, 3)

    def half(self, pairs: Array, w: Array) -> Array:
        """t[m, r, :] = U(w_m, w[r]) pairs[r]."""
        right = self._frequencies.response(w)[:, :, None] * (pairs @ self._interactions)
        return np.tensordot(self._left, right, axes=1)
