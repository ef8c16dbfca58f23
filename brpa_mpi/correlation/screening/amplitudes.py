"""The three kinds of doubles amplitudes, all of the form T_ia,jb = B[ia] U(w_ia, w_jb) B[jb]^T.

U is interpolated in both arguments from its values U_mn at the nodes.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.screening.acfd import Frequencies
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.quadrature.interpolation import Interpolation

# A fit of L in w errs to both sides, so it moves an energy less than a bias of its size would.
CANCELLATION = 3


def sensitivity(screening_ratio: float) -> float:
    """The relative error of the exchange energy, over that of L - 1.

    Errors have both signs and mostly cancel, but strong screening makes L small, and so their
    effect large. The form is empirical; tools/accuracy/random_systems.py checks the outcome.
    """
    return max(screening_ratio / 3, 0.4) ** 2


class Amplitudes:
    """U_mn, never held whole, and the direct energy that it gives."""

    screening_ratio = 1.0  # about how many times larger the unscreened direct energy is

    def __init__(self, nodes: Interpolation, kernel: Kernel, direct: float) -> None:
        self.nodes, self.kernel, self.direct = nodes, kernel, direct


class FirstOrder(Amplitudes):
    """MP2: U = -V / (w + w')."""

    def __init__(self, nodes: Interpolation, kernel: Kernel, direct: float, sums: Array) -> None:
        super().__init__(nodes, kernel, direct)
        self._sums = sums

    def apply(self, vectors: Array) -> Array:
        """sum_n U_mn vectors[n]."""
        return -self.nodes.cauchy @ self.kernel.apply_right(vectors)

    def potential_rows(self, sites: slice) -> Array:
        """Z[m, u, :], where sum_jb T_ia,jb B[jb] V = B[ia] Z(w_ia). Here Z = -V C V."""
        products = self.kernel.apply_right(self.kernel.matrix[sites] @ self._sums)
        return -np.tensordot(self.nodes.cauchy, products, axes=1)


class Ring(Amplitudes):
    """RPA: U = -L(w) V L(w')^T / (w + w'). Methods are as in FirstOrder."""

    def __init__(
        self, nodes: Interpolation, kernel: Kernel, direct: float, screening: Array
    ) -> None:
        super().__init__(nodes, kernel, direct)
        self.screening = screening  # L_m

    def rows(self, sites: slice, columns: slice) -> Array:
        """U[m, u, n, v] for u in `sites` and v in `columns`."""
        left = self.kernel.apply_right(self.screening[:, sites])
        products = [np.tensordot(left, right[columns].T, axes=1) for right in self.screening]
        return np.stack(products, axis=2) * -self.nodes.cauchy[:, None, :, None]  # 2 M^2 N^3

    def apply(self, vectors: Array) -> Array:
        sources = self.nodes.cauchy @ self.kernel.apply_right(
            (vectors[:, None] @ self.screening)[:, 0]
        )
        return -(self.screening @ sources[:, :, None])[:, :, 0]

    def change_rows(self, sites: slice) -> Array:
        """(L - 1)[m, u, :]."""
        identity = np.eye(sites.stop - sites.start, self.kernel.size, sites.start)
        return self.screening[:, sites] - identity

    def potential_rows(self, sites: slice) -> Array:
        """Z = (L - 1) V."""
        return self.kernel.apply_right(self.change_rows(sites))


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

    def rows(self, sites: slice, columns: slice) -> Array:
        weights = self._left[:, None] * self._frequencies.response(self.nodes.nodes).T
        block = np.tensordot(weights, self._interactions[:, sites, columns], axes=1)
        return block.transpose(0, 2, 1, 3)

    def half(self, pairs: Array, w: Array) -> Array:
        """t[m, r, :] = U(w_m, w[r]) pairs[r]."""
        right = self._frequencies.response(w)[:, :, None] * (pairs @ self._interactions)
        return np.tensordot(self._left, right, axes=1)
