"""Hubbard and Pariser-Parr-Pople models: one orbital and a core charge Z at each site.

H = sum h_xy a+_x a_y + sum U_x n_up n_down + 1/2 sum_{x != y} V_xy (n_x - Z_x)(n_y - Z_y)
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models.geometry import by_rows
from brpa_mpi.models.pi_electrons import (
    HOPPING_RATIOS,
    LONGEST_BOND,
    check_shortest_bond,
    site_parameters,
    type_indices,
)
from brpa_mpi.models.sites import Sites
from brpa_mpi.units import ANGSTROM, EV

# Sites up to this many times the shortest distance apart are nearest neighbours.
_NEIGHBOUR = 1.2
# The same for second neighbours. On a honeycomb, the third are only 1.15 times as far away.
_SECOND_NEIGHBOUR = 1.07
_PHENYL_BOND = 1.40 * ANGSTROM
INTERACTIONS = {
    "ohno": lambda u, r: 1 / np.hypot(1 / u, r),
    "mataga-nishimoto": lambda u, r: 1 / (1 / u + r),
}


def _neutralised(
    sites: Sites, h: Array, u: float | Array, v: Array, charge: int, spin: int | None, cores: Array
) -> GridHamiltonian:
    """`v` has a zero diagonal. It and `h` are completed in place."""
    nelec = electron_counts(int(cores[: len(h)].sum()) - charge, spin)
    attraction = v * cores
    np.fill_diagonal(h, h.diagonal() - attraction.sum(axis=1))
    repulsion = np.multiply(attraction, cores[: len(h), None], out=attraction).sum() / 2
    del attraction
    v += 0.0 * u  # the signs of zeros enter the fingerprint of a stored file
    np.fill_diagonal(v, u)
    return sites.hamiltonian(h, v, nelec, repulsion)


def hubbard(
    sites: ArrayLike | Sites,
    u: float,
    t: float = 1.0,
    *,
    t2: float = 0.0,
    v: float = 0.0,
    v_range: float = 1.0,
    disorder: float = 0.0,
    seed: int = 0,
    charge: int = 0,
    spin: int | None = None,
) -> GridHamiltonian:
    """Hopping -t between nearest neighbours, at half filling less `charge` electrons.

    Second neighbours, the closest pairs after those, have the hopping -`t2`.
    V_xy = v / d for sites that are d <= `v_range` bonds apart in space. Site energies are
    uniform in [-disorder / 2, disorder / 2], drawn from `seed`.
    """
    if not np.isfinite([u, t, t2, v, disorder]).all() or not v_range >= 1 or seed < 0:
        raise InputError("u, t, t2, v and disorder must be finite, v_range >= 1 and seed >= 0")
    sites = Sites.at(sites)
    bonds = sites.between_others()
    size = len(bonds)
    bonds /= bonds.min() if bonds.size > 1 else 1.0
    second = _second_distance(bonds) if t2 else 0.0

    def hopping(d: Array) -> Array:
        return 0.0 - t * (d <= _NEIGHBOUR) - t2 * ((d > _NEIGHBOUR) & (d <= second))

    def interaction(d: Array) -> Array:
        return v * np.where(d <= _NEIGHBOUR, 1.0, (d <= v_range * (1 + 1e-4)) / d)

    h = by_rows(bonds.shape, lambda rows: hopping(bonds[rows]))
    # RandomState, unlike Generator, promises the same numbers in every NumPy release.
    np.fill_diagonal(h, disorder * (np.random.RandomState(seed % 2**32).random_sample(size) - 0.5))
    between = by_rows(bonds.shape, lambda rows: interaction(bonds[rows]))
    return _neutralised(sites, h, u, between, charge, spin, np.ones(bonds.shape[1]))


def _second_distance(bonds: Array) -> float:
    """How far apart second neighbours may be."""
    closest = bonds.min(where=bonds > _NEIGHBOUR, initial=np.inf)
    if np.isinf(closest):
        raise InputError("t2 is given, but no two sites are second neighbours")
    return float(_SECOND_NEIGHBOUR * closest)


def ppp(
    sites: ArrayLike | Sites,
    u: float = 10.06 * EV,
    t: float = 2.539 * EV,
    *,
    slope: float = 2.9 * EV / ANGSTROM,
    interaction: str = "ohno",
    types: Sequence[str] | None = None,
    charge: int = 0,
    spin: int | None = None,
) -> GridHamiltonian:
    """The pi electrons of a conjugated molecule, in bohr and hartree.

    A C-C bond of length r < 1.65 A has the hopping -(t - slope (r - 1.40 A)). The default U and t
    are the benzene fit of Bursill, Castleton and Barford, Chem. Phys. Lett. 294, 305 (1998).

    `types` names each site; by default all are "C". "N1" (pyridine) and "O1" (carbonyl) give one
    electron, and "N2" (pyrrole) and "O2" (furan) two. These have their own level and U, and their
    bonds have a fixed multiple of t.
    """
    if interaction not in INTERACTIONS:
        raise unknown_choice("interaction", interaction, INTERACTIONS)
    if not (0 < u < 2 and 0 <= t < 1 and abs(slope) < 1):
        raise InputError(
            f"u = {u:g}, t = {t:g} and slope = {slope:g} in atomic units are not those of carbon; "
            'give them with a unit, as in "10.06 eV"'
        )
    sites = Sites.at(sites)
    r = sites.between_others()
    if r.size > 1:
        check_shortest_bond(r.min())
    indices = type_indices(["C"] * r.shape[1] if types is None else types, r.shape[1])
    cores, levels, on_site = site_parameters(indices, u)

    def hopping(rows: slice) -> Array:
        x, y = np.nonzero(r[rows] < LONGEST_BOND)
        first, second = indices[rows][x], indices[y]
        of_carbon = t - slope * (r[rows][x, y] - _PHENYL_BOND)
        block = np.zeros_like(r[rows])
        block[x, y] -= np.where(first + second, t * HOPPING_RATIOS[first, second], of_carbon)
        return block

    def repulsion(rows: slice) -> Array:
        mean_u = np.add.outer(on_site[rows], on_site) / 2 if indices.any() else u
        return np.asarray(INTERACTIONS[interaction](mean_u, r[rows]))

    h = by_rows(r.shape, hopping)
    np.fill_diagonal(h, levels)
    return _neutralised(sites, h, on_site, by_rows(r.shape, repulsion), charge, spin, cores)
