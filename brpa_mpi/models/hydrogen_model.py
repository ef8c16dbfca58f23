"""The paper's semiempirical H_n model: Eqs. (Hn) and (pfunc). Lengths in bohr, energies in Ha."""

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models.geometry import by_rows
from brpa_mpi.models.sites import Sites

ON_SITE = 0.5695


def interaction(r: Array) -> Array:
    """V(R) between two sites."""
    return 0.304 * np.exp(-0.616 * r) - np.expm1(-0.616 * r) / r


def level_shift(r: Array) -> Array:
    """Delta mu(R): the attraction of a proton at distance R."""
    return np.expm1(-1.235 * r) / r


def hopping(r: Array) -> Array:
    """t(R)."""
    return 0.206 * np.exp(-0.383 * r)


def hydrogen(
    positions: ArrayLike | Sites, charge: int = 0, spin: int | None = None
) -> GridHamiltonian:
    """One 1s orbital at each of `positions`, in bohr. `spin` is 2S, by default the lowest."""
    sites = Sites.at(positions)
    nelec = electron_counts(sites.rows - charge, spin)
    r = sites.between_others()
    levels = by_rows(r.shape, lambda rows: level_shift(r[rows])).sum(axis=1) - 0.5
    h = by_rows(r.shape, lambda rows: 0.0 - hopping(r[rows]))
    v = by_rows(r.shape, lambda rows: interaction(r[rows]))
    np.fill_diagonal(h, levels)
    np.fill_diagonal(v, ON_SITE)
    repulsion = float(np.reciprocal(r, out=r).sum()) / 2
    return sites.hamiltonian(h, v, nelec, repulsion)
