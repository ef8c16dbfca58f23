"""Direct RPA by the adiabatic-connection (ACFD) integral over imaginary frequency."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dpotrf

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.pairs.laplace import Pairs
from brpa_mpi.correlation.screening.survey import Coupling
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.team import Team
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

    def rpa_energy(
        self, team: Team, coupled: Callable[[list[int]], Array], kernel: Kernel
    ) -> float:
        """sum_e weight_e [ln det(1 + A_e) - tr A_e], for A_e = -P0 V. Collective.

        `coupled` makes the A_e for a few e at a time.
        """
        energy, mine = 0.0, list(team.deal(range(len(self.points))))
        for part in blocks(len(mine), 4):
            for weight, matrix in zip(self.weights[mine[part]], coupled(mine[part]), strict=True):
                trace = matrix.trace()
                matrix[np.diag_indices(len(matrix))] += 1
                energy += weight * (_log_determinant(matrix, kernel.is_identity) - trace)
        return team.total(energy)

    def node_energy(
        self, team: Team, nodes: Interpolation, coupled: Array, kernel: Kernel
    ) -> float:
        """`rpa_energy` with -P0 V interpolated from coupled[m] = Q_m V."""
        response = self.response(nodes.nodes)
        return self.rpa_energy(team, lambda e: np.tensordot(response[e], coupled, axes=1), kernel)


def _log_determinant(matrix: Array, symmetric: bool) -> float:
    """Of a matrix with positive eigenvalues, which is lost."""
    if symmetric:
        factor, failed = dpotrf(matrix.T, lower=True, clean=False)  # N^3 / 3
        if not failed:
            return 2 * float(np.log(factor.diagonal()).sum())
    pivots = dgetrf(matrix.T, overwrite_a=True)[0].diagonal()  # 2/3 N^3
    return float(np.log(np.abs(pivots)).sum())


def acfd_energy(pairs: Pairs, kernel: Kernel, coupling: Coupling, error: float) -> float:
    """The direct RPA energy to a relative `error`. It uses no amplitudes. Collective."""
    frequencies = Frequencies(coupling, error)
    polarisabilities, _ = pairs.sums(frequencies.response, error)
    return frequencies.rpa_energy(
        pairs.runtime.team, lambda e: np.array(kernel.apply_right(polarisabilities[e])), kernel
    )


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
