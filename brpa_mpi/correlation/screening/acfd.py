"""Direct RPA by the adiabatic-connection (ACFD) integral over imaginary frequency."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.screening.survey import Coupling
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.quadrature.frequency import frequency_grid
from brpa_mpi.quadrature.interpolation import Interpolation

_MATRICES_PER_RANK = 2  # that are held at a time


class Frequencies:
    """A rule for 1/(2 pi) int_0^inf dW that suits a system's excitation energies."""

    def __init__(self, coupling: Coupling, error: float) -> None:
        lo, hi = coupling.lowest_excitation, coupling.highest_excitation
        self.points, weights = frequency_grid(lo, hi, error)
        self.weights = weights / (2 * np.pi)

    def response(self, w: Array) -> Array:
        """f[e, ...] = 2 w / (w^2 + W_e^2), for which -P0(i W_e) = sum f B^T B."""
        return 2 * w / np.add.outer(self.points**2, w**2)

    def rpa_energy(self, rows: Rows, sums_at: Callable[[slice], Array], kernel: Kernel) -> float:
        """sum_e weight_e [ln det(1 - P0_e V) + tr P0_e V]. Collective.

        `sums_at` gives this rank's part of -P0 at a few frequencies e at a time.
        """
        energy = 0.0
        for batch in blocks(len(self.points), _MATRICES_PER_RANK * rows.team.size):
            coupled = kernel.apply_right(sums_at(batch))
            traces, dielectric = rows.trace(coupled), coupled + rows.identity()
            logarithms = linalg.log_determinants(rows, dielectric, kernel.is_identity)
            energy += float(self.weights[batch] @ (logarithms - traces))
        return energy

    def node_energy(self, rows: Rows, nodes: Interpolation, sums: Array, kernel: Kernel) -> float:
        """`rpa_energy` with P0 interpolated from this rank's part of the Q_m."""
        response = self.response(nodes.nodes)
        return self.rpa_energy(rows, lambda e: np.tensordot(response[e], sums, axes=1), kernel)


def acfd_energy(pairs: Pairs, kernel: Kernel, coupling: Coupling, error: float) -> float:
    """The direct RPA energy to a relative `error`. It uses no amplitudes. Collective."""
    frequencies = Frequencies(coupling, error)
    sums, _ = pairs.sums(frequencies.response, error)
    return frequencies.rpa_energy(pairs.rows, lambda e: sums[e], kernel)


def averaged_interaction(polarisability: Array, kernel: Kernel) -> tuple[Array, float]:
    """Wbar = 2 int_0^1 dl l V (1 - l P0 V)^-1, and ln det(1 - P0 V) + tr P0 V."""
    values, vectors = np.linalg.eigh(polarisability)
    root = vectors * np.sqrt(values.clip(min=0))
    v_root = kernel.apply(root)
    a, modes = np.linalg.eigh(root.T @ v_root)
    # g(a) = 2 int_0^1 dl l^2 / (1 + l a); its closed form cancels for small a.
    small = np.abs(a) < 0.1
    safe = np.where(small, 1.0, a)
    series = np.polynomial.polynomial.polyval(-a * small, 2 / np.arange(3, 19))
    g = np.where(small, series, (2 * np.log1p(safe) - 2 * safe + safe**2) / safe**3)
    dressed = v_root @ modes
    logarithm = np.where(small, a**2 * (a * g - 1) / 2, np.log1p(safe) - safe)
    return kernel.matrix - (dressed * g) @ dressed.T, float(logarithm.sum())
