"""The types of site in the Pariser-Parr-Pople model, and their parameters.

I and A are the valence-state ionisation energies and electron affinities of Beveridge and Hinze,
J. Am. Chem. Soc. 93, 3107 (1971). The hopping ratios are Van-Catledge's. Both are taken from the
tables of the Coulson package, github.com/digital-chemistry-laboratory/coulson.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.units import ANGSTROM, EV

LONGEST_BOND = 1.65 * ANGSTROM


class SiteType(NamedTuple):
    electrons: int  # that the atom gives to the pi system, and so its core charge
    ionisation: float  # I in eV; the second ionisation energy for a site of two electrons
    affinity: float  # A in eV


SITE_TYPES = {
    "C": SiteType(1, 11.16, 0.03),
    "N1": SiteType(1, 14.12, 1.78),  # as in pyridine
    "N2": SiteType(2, 28.71, 11.96),  # as in pyrrole
    "O1": SiteType(1, 17.70, 2.47),  # as in a carbonyl group
    "O2": SiteType(2, 34.08, 15.30),  # as in furan
}
# The hopping of a typical bond between two types, over that of benzene.
HOPPING_RATIOS = np.array(
    [
        [1.00, 1.02, 0.89, 1.06, 0.66],
        [1.02, 1.09, 0.99, 1.14, 0.80],
        [0.89, 0.99, 0.98, 1.13, 0.89],
        [1.06, 1.14, 1.13, 1.26, 1.02],
        [0.66, 0.80, 0.89, 1.02, 0.95],
    ]
)


def type_indices(types: Sequence[str], sites: int) -> Array:
    """The place of each site's type in SITE_TYPES, where carbon's is 0."""
    if len(types) != sites:
        raise InputError(f"types must name each of the {sites} sites, but has {len(types)} names")
    names = list(SITE_TYPES)
    for name in types:
        if name not in names:
            raise unknown_choice("type of site", name, names)
    return np.array([names.index(name) for name in types])


def site_parameters(indices: Array, carbon_u: float) -> tuple[Array, Array, Array]:
    """The core charges, the levels I_C - I, and the on-site interactions U = I - A, in hartree."""
    cores, ionisation, affinity = np.array(list(SITE_TYPES.values()))[indices].T
    levels = (SITE_TYPES["C"].ionisation - ionisation) * EV
    return cores, levels, np.where(indices == 0, carbon_u, (ionisation - affinity) * EV)


def check_bond_lengths(positions: Array) -> None:
    """Refuse coordinates that are not in the unit that they were read in."""
    from scipy.spatial import KDTree

    if len(positions) > 1:
        check_shortest_bond(KDTree(positions).query(positions, 2)[0][:, 1].min())


def check_shortest_bond(length: float) -> None:
    if not ANGSTROM < length < LONGEST_BOND:
        raise InputError(
            f"the closest sites are {length / ANGSTROM:.3f} angstrom apart, but a bond "
            "is 1.0 to 1.65 angstrom long. Are the coordinates in the right unit?"
        )
