"""Auxiliary bases: RI sets fit the correlation's integrals, and JK sets those of the mean field."""

import re
import warnings
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.molecules.pseudopotentials import plain_name

# Sets that were made for the total density alone. They miss the exchange by millihartrees.
_COULOMB_ONLY = re.compile(r"[jcx]fit|rij$|^(weigend(\+etb)?|ahlrichs|demon)$")


def auxiliary_molecule(mol: Any, auxbasis: Any, correlation: bool) -> tuple[Any, str]:
    """The fitting functions and their name. By default they are the basis's own RI or JK set."""
    from pyscf import df

    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if auxbasis is None:
            auxbasis = df.make_auxbasis(quiet, mp2fit=correlation)
        try:
            per_atom = {"default": auxbasis} if isinstance(auxbasis, str) else auxbasis
            auxmol = df.make_auxmol(quiet, per_atom)
        except (RuntimeError, KeyError, AssertionError) as error:
            key = "auxbasis" if correlation else "density_fit"
            raise InputError(f"{key} {auxbasis!r} cannot be used: {error}") from None
    return auxmol, " and ".join(_names(auxbasis))


def is_coulomb_only(auxbasis: Any) -> bool:
    """Whether any atom's set is one of those that fit J but not K."""
    return any(_COULOMB_ONLY.search(plain_name(name)) for name in _names(auxbasis))


def _names(auxbasis: Any) -> list[str]:
    sets = auxbasis.values() if isinstance(auxbasis, dict) else [auxbasis]
    return sorted({name if isinstance(name, str) else "generated even-tempered" for name in sets})
