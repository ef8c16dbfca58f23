"""A cheap first look at the coupling: is the RPA stable, and how large can its energy be?"""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.errors import InstabilityError
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.blocks import Blocks
from brpa_mpi.parallel.rows import Rows

# An eigenvalue of the static dielectric matrix below this cannot be told from zero.
_MARGINAL = 1e-5
# Relative errors of the pair sums: at first, and again if that eigenvalue is below _SOFT.
_COARSE, _FINE, _SOFT = 1e-2, 1e-7, 0.5
_USUAL_SOFTENINGS = (1e-4, 0.1, 0.4)  # the first is that of a repulsive V
_RIDGE = 1e-4


@dataclass(frozen=True)
class Coupling:
    """Bounds from which the grids are chosen."""

    energy: float  # at least the size of the direct MP2 energy
    lowest_excitation: float
    highest_excitation: float


def survey(pairs: Pairs, kernel: Kernel, screened: bool) -> Coupling:
    """Raises InstabilityError where the Riccati equation has no stabilising root. Collective."""

    def functions(w: Array) -> Array:
        return np.array([1 / np.sqrt(2 * w), 2 / w][: 1 + screened])

    rows, softening = pairs.rows, 1.0  # a lower bound on the static dielectric eigenvalues
    for error in (_COARSE, _FINE):
        sums, _ = pairs.sums(functions, error)
        if screened:
            softening = 1 - (1 - _least_dielectric(rows, sums[1], kernel)) * (1 + 2 * error)
        if softening >= _SOFT:
            break
    if softening < _MARGINAL:
        raise InstabilityError(
            f"the RPA is unstable on these orbitals: the static dielectric matrix has the "
            f"eigenvalue {softening:.3g}, where it must be positive. The attractive part of V "
            "drives a charge-density wave. Try a distorted geometry or site energies that let the "
            "charge order, orbitals with a larger gap, or mp2"
        )
    coupled = kernel.apply_right(sums[0])
    # 1 / (w + w') <= 1 / sqrt(4 w w'), so |E_MP2| <= 1/2 tr (Q V)^2.
    energy = abs(rows.dot(coupled, rows.transposed(coupled))) / 2
    # Omega^2 <= hi^2 + 2 max eig(V sum w B^T B), and w <= sqrt(2 hi^3) / sqrt(2 w).
    plasmon = np.sqrt(8 * pairs.hi**3) * rows.largest(np.abs(coupled).sum(axis=-1))
    # Omega^2 >= lo^2 min eig(1 - P0 V).
    return Coupling(energy, pairs.lo * np.sqrt(softening), np.sqrt(pairs.hi**2 + plasmon))


def _least_dielectric(rows: Rows, static: Array, kernel: Kernel) -> float:
    """A lower bound on the eigenvalues of 1 + P V, for the part `static` of P = -P0(0).

    V is indefinite, but P = R R^T. So they all exceed 1 - s if s + R^T V R is positive definite,
    and hence s P + P V P. Cholesky's factorisation tests that far sooner than they are found.
    """
    if isinstance(rows, Blocks):  # which are small
        values, vectors = np.linalg.eigh(static)
        roots = vectors * np.sqrt(values.clip(min=0))[:, None]
        return 1 - rows.largest(-np.linalg.eigvalsh(kernel.apply_right(adjoint(roots)) @ roots))
    ridge = _RIDGE * rows.diagonal(static).mean()  # P is singular; more of it only lowers the bound
    definite = static + ridge * rows.identity()
    screened = kernel.apply_right(definite) @ rows.whole(definite)
    for softening in _USUAL_SOFTENINGS:
        if linalg.is_positive_definite(rows, (softening * definite + screened)[None])[0]:
            return 1 - softening
    (values,), (vectors,) = linalg.eigh(rows, static[None])
    roots = np.sqrt(values.clip(min=0))
    coupling = roots[rows.own, None] * (kernel.apply_right(rows.part(vectors.T)) @ vectors) * roots
    return min(1 + float(linalg.eigh(rows, coupling[None])[0][0, 0]), 1.0)
