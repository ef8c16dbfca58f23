"""The names of bases: one for all atoms or one for each element, and uncontracted ones."""

import re
from pathlib import Path
from typing import Any, TypeAlias

from brpa_mpi.errors import InputError
from brpa_mpi.molecules.pseudopotentials import library_entry

# A name, or names by element, where "default" serves the elements that are left out.
Basis: TypeAlias = str | dict[str, str]

# PySCF's prefix, and Psi4's suffix.
_UNCONTRACTED = re.compile(r"^unc[-_ ]?|[-_ ]decon$", re.I)


def check_library_name(key: str, name: str) -> None:
    """PySCF would take anything but a name for a basis definition, and evaluate it as Python."""
    if not re.fullmatch(r"[\w+*(), -]+", name, re.A) or Path(contracted(name)).is_file():
        raise InputError(f"{key} must be the name of one in PySCF's library, not {name!r}")


def names_in(basis: Basis) -> list[str]:
    return [basis] if isinstance(basis, str) else list(basis.values())


def name_for(basis: Basis, element: str) -> str | None:
    return basis if isinstance(basis, str) else basis.get(element, basis.get("default"))


def contracted(name: str) -> str:
    """The basis of the library that `name` is made from."""
    return _UNCONTRACTED.sub("", name)


def pyscf_name(name: str) -> str:
    return name if contracted(name) == name else f"unc{contracted(name)}"


def library_shells(name: str, element: str) -> Any:
    """The contracted functions of one element, or None if PySCF has none."""
    from pyscf import gto

    return library_entry(gto.basis.load, contracted(name), element)
