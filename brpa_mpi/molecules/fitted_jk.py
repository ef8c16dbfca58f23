"""Density-fitted Coulomb and exchange matrices, with the fitting index divided among the ranks.

With (mn|ls) = sum_P B[mn, P] B[ls, P] and a density D = sum_i c_i c_i^T,

    J[m, n] = sum_P B[mn, P] tr(B[P] D),    K[m, n] = sum_iP X[m, i, P] X[n, i, P],

where X[m, i, P] = sum_l B[ml, P] c_i[l]. Both are sums over P, so a rank needs only its own P.
"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.factorised import decompose
from brpa_mpi.molecules.fitted_pairs import FittedPairs
from brpa_mpi.molecules.three_index import Pairs

_DENSITY_ROUNDING = 1e-13  # relative to the largest element


def density_factors(density: Array) -> tuple[Array, Array]:
    """Rows c_i and signs s_i with density = sum_i s_i c_i c_i^T: one row for each orbital."""
    return decompose(density, _DENSITY_ROUNDING * np.abs(density).max())


def fitted_jk(fit: FittedPairs, densities: Array, with_k: bool, single: bool = False) -> Array:
    """[J, K] for each symmetric density. With `single`, K has about seven digits. Collective."""
    pairs, matrices = fit.pairs, np.zeros((2, *densities.shape))
    for density, coulomb, exchange in zip(densities, *matrices, strict=True):
        folded, potential = pairs.fold(density), np.zeros(pairs.count)
        for chunk in fit.chunks:
            potential += chunk @ (folded @ chunk)
        coulomb += pairs.unfold(potential)
        if with_k:
            rows, signs = density_factors(density)
            for sign in np.unique(signs):
                coeff = np.array(rows[signs == sign].T, "f4" if single else "f8", order="C")
                for chunk in fit.chunks:
                    half = pairs.half_transform(chunk, coeff).reshape(len(coeff), -1)
                    exchange += sign * (half @ half.T)
    return fit.team.sum(matrices)


def fitted_jk_flops(pairs: Pairs, auxiliary: int, occupied: int) -> float:
    """The time of one `fitted_jk`, in DGEMM flops."""
    memory_traffic = 200.0 * pairs.count
    return auxiliary * (memory_traffic + occupied * (5.0 * pairs.count + 1.2 * pairs.mol.nao**2))
