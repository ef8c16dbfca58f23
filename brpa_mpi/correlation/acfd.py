"""Direct RPA by the adiabatic-connection (ACFD) integral over imaginary frequency."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.coupling import Coupling
from brpa_mpi.correlation.pairs import Pairs
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel import Team
from brpa_mpi.quadrature.frequency import frequency_grid
from brpa_mpi.quadrature.interpolation import Interpolation


class Frequencies:
    """A rule for 1/(2 pi) int_0^inf dW that suits a system's excitation energies."""

    def __init__(self, coupling: Coupling, error: float) -> None:
        lo, hi = coupling.lowest_excitation, coupling.highest_excitation
        self.points, weights = frequency_grid(lo, hi, error)
        self.weights = weights / (2 * np.pi)

    def response(self, w: Array) -> Array:
        """f[e, ...] = 2 w / (w^2 + W_e^2), for which -P0(i W_e) = sum f B^T B."""
        return 2 * w / np.add.outer(self.points**2, w**2)

    def rpa_energy(self, team: Team, coupled: Callable[[int], Array]) -> float:
        """sum_e weight_e [ln det(1 + A_e) - tr A_e], where A_e = coupled(e) = -P0 V. Collective."""
        energy = 0.0
        for e in team.mine(range(len(self.points))):
            matrix = coupled(e)
            trace = matrix.trace()
            matrix[np.diag_indices(len(matrix))] += 1
            pivots = dgetrf(matrix.T, overwrite_a=True)[0].diagonal()  # 2/3 N^3
            energy += self.weights[e] * (np.log(np.abs(pivots)).sum() - trace)
        return team.total(energy)

    def node_energy(self, team: Team, nodes: Interpolation, coupled: Array) -> float:
        """`rpa_energy` with -P0 V interpolated from coupled[m] = Q_m V."""
        response = self.response(nodes.nodes)
        return self.rpa_energy(team, lambda e: np.tensordot(response[e], coupled, axes=1))


def acfd_energy(pairs: Pairs, kernel: Kernel, coupling: Coupling, error: float) -> float:
    """The direct RPA energy to a relative `error`. It uses no amplitudes. Collective."""
    frequencies = Frequencies(coupling, error)
    polarisabilities, _ = pairs.sums(frequencies.response, error)
    return frequencies.rpa_energy(pairs.runtime.team, lambda e: kernel.apply(polarisabilities[e]))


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
