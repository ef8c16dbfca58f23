"""Step 2 as plain formulas, on whole matrices. riccati.py solves the same equations at scale.

Arrays are Q[m, x, y] and L[m, x, y] at the nodes w_m, and V[x, y]. In a periodic system each
has a Hermitian block for every momentum transfer, on an axis q before x.
"""

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.quadrature.interpolation import Interpolation


def couplings(sums: Array, screening: Array, v: Array, nodes: Interpolation) -> Array:
    """V C_m, where C_m = sum_n L_n^H Q_n / (w_m + w_n)."""
    cauchy = nodes.cauchy.astype(sums.real.dtype)
    return v @ np.tensordot(cauchy, adjoint(screening) @ sums, axes=1)


def next_screening(sums: Array, screening: Array, v: Array, nodes: Interpolation) -> Array:
    """(1 + V C_m)^-1. The screening L is the fixed point that iterating from L = 1 leads to."""
    return np.linalg.inv(np.eye(v.shape[-1], dtype=v.dtype) + couplings(sums, screening, v, nodes))


def direct_energy(sums: Array, screening: Array, v: Array) -> float:
    """1/2 sum T_ia,jb (ia|jb) = 1/2 sum_m tr (L_m - 1) V Q_m."""
    return float(np.vdot((screening - np.eye(len(v))) @ v, sums)) / 2


def ring_amplitudes(
    vertex: Array, w: Array, screening: Array, v: Array, nodes: Interpolation
) -> Array:
    """T[i, a, j, b] = -S[ia] V S[jb]^T / (w_ia + w_jb), where S[ia] = B[ia] L(w_ia)."""
    dressed = np.einsum("iax,mia,mxy->iay", vertex, nodes.basis(w), screening, optimize=True)
    return -np.tensordot(dressed @ v, dressed, axes=(2, 2)) / np.add.outer(w, w)
