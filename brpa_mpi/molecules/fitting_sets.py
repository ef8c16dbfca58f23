"""Auxiliary bases: RI sets fit the correlation's integrals, and JK sets those of the mean field."""

import re
import warnings
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.molecules.pseudopotentials import plain_name

# Sets that were made for the total density alone. They miss the exchange by millihartrees.
_COULOMB_ONLY = re.compile(r"[jcx]fit|rij$|^(weigend(\+etb)?|ahlrichs|demon)$")
_RI_SET = re.compile(r"(ri|rifit|mp2fit)$")


def auxiliary_molecule(mol: Any, auxbasis: Any, correlation: bool) -> tuple[Any, str]:
    """The fitting functions and their name. By default they are the basis's own RI or JK set."""
    from pyscf import df

    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if auxbasis is None:
            auxbasis = _default_sets(quiet, correlation)
        try:
            per_atom = {"default": auxbasis} if isinstance(auxbasis, str) else auxbasis
            auxmol = df.make_auxmol(quiet, per_atom)
        except (RuntimeError, KeyError, AssertionError) as error:
            key = "auxbasis" if correlation else "density_fit"
            raise InputError(f"{key} {auxbasis!r} cannot be used: {error}") from None
    return auxmol, " and ".join(_names(auxbasis))


def _default_sets(mol: Any, correlation: bool) -> dict[str, Any]:
    """By the label of each atom. PySCF generates a set where its library has none.

    It would give a ghost atom s functions alone, for want of electrons. A counterpoise correction
    needs the set of the real atom there.
    """
    from pyscf import df

    sets = df.make_auxbasis(mol, mp2fit=correlation)
    for atom in range(mol.natm):
        label, element = mol.atom_symbol(atom), mol.atom_pure_symbol(atom).rpartition("-")[2]
        if label != element and mol.atom_charge(atom) == 0 and isinstance(sets.get(label), list):
            real = mol.copy(deep=False)
            real._atom, real._basis = [(element, (0, 0, 0))], {element: mol._basis[label]}
            sets[label] = df.aug_etb(real)[element]
    return dict(sets)


def is_for_correlation(auxbasis: Any) -> bool:
    """Whether any atom's set is an RI set, which lacks the functions that a Fock matrix needs."""
    return any(_RI_SET.search(plain_name(name)) for name in _names(auxbasis))


def is_coulomb_only(auxbasis: Any) -> bool:
    """Whether any atom's set is one of those that fit J but not K."""
    return any(_COULOMB_ONLY.search(plain_name(name)) for name in _names(auxbasis))


def _names(auxbasis: Any) -> list[str]:
    sets = auxbasis.values() if isinstance(auxbasis, dict) else [auxbasis]
    return sorted({name if isinstance(name, str) else "generated even-tempered" for name in sets})
