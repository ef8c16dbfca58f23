"""Which bases were made for an effective core potential (ECP), and for which one."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

# In PySCF's library, all-electron bases miss at most 6% of a core orbital (relativistic sets for
# the actinides), and bases that leave the core to an ECP miss a fifth or more.
MOST_MISSED_WEIGHT = 0.12
# Families whose ECP is filed under another name, by their names without punctuation.
_ECP_OF_FAMILY = {
    r"(aug)?ccp(wc)?v.zpp": "cc-pvdz-pp",
    r"def2mtzvpp?|pobtzvprev2": "def2-svp",
    r"qavgvszps": "ecp-q-vszp",
    r"bfdv.z": "bfd",
    r"ccecp(aug)?ccpv.z": "ccecp",
    **{rf"ccecp{core}(aug)?ccpv.z": f"ccecp-{core}" for core in ("he", "reg", "28", "36")},
}
# These also soften nuclei that keep all their electrons, which the functions do not reveal.
_SOFT_NUCLEI = re.compile("gth|ccecp|bfd")
_RADII = np.geomspace(1e-4, 3e3, 400)  # in units of the orbital's decay length


def plain_name(name: str) -> str:
    """As PySCF spells the names in its library."""
    return re.sub(r"[-_ ]", "", name.lower())


def library_entry(load: Callable[[str, str], Any], name: str, element: str) -> Any:
    """A basis or an ECP of one element, or None if PySCF has none."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return load(name, element) or None
    except (RuntimeError, LookupError, OSError, TypeError, ValueError):
        return None


def family_ecp(basis: str) -> str:
    """The name under which the library keeps the ECP of `basis`, if there is one."""
    names = (ecp for key, ecp in _ECP_OF_FAMILY.items() if re.fullmatch(key, plain_name(basis)))
    return next(names, basis)


def needs_ecp(basis: str, shells: list[Any], atomic_number: int) -> bool:
    """Whether the `shells` that `basis` has for an element were made for a pseudopotential."""
    return bool(_SOFT_NUCLEI.match(plain_name(basis))) or lacks_core(shells, atomic_number)


def lacks_core(shells: list[Any], atomic_number: int) -> bool:
    """Whether the functions cannot hold the atom's 1s shell or, beyond magnesium, its 2p shell.

    Each is taken as a Slater function, with the exponent from Slater's screening rules. The 2p
    shell tells for the lanthanides, whose valence sets have s functions as tight as a core's.
    """
    if atomic_number <= 2:
        return False
    cores = [(0, atomic_number - 0.3)] + [(1, (atomic_number - 4.15) / 2)] * (atomic_number > 12)
    return any(_missed_weight(shells, *core) > MOST_MISSED_WEIGHT for core in cores)


def _missed_weight(shells: list[Any], momentum: int, decay: float) -> float:
    """The share of r^l exp(-decay r) that lies outside the span of the shells with that l."""
    radii = _RADII / decay
    measure = radii ** (momentum + 1.5)  # r^l sqrt(r^2 dr), on a logarithmic grid
    columns = []
    for shell in shells:
        if shell[0] == momentum:
            table = np.array([row for row in shell[1:] if np.ndim(row)])  # skips a spinor's kappa
            exponents, contraction = table[:, 0], table[:, 1:]
            primitives = np.exp(-np.outer(radii**2, exponents)) * exponents ** (momentum / 2 + 0.75)
            columns.append(measure[:, None] * primitives @ contraction)
    if not columns:
        return 1.0
    functions, core = np.hstack(columns), measure * np.exp(-_RADII)
    functions /= np.linalg.norm(functions, axis=0) + 1e-300
    rest = core - functions @ np.linalg.lstsq(functions, core, rcond=1e-7)[0]
    return float(rest @ rest / (core @ core))


def atoms_without_core(mol: Any) -> list[str]:
    """The atoms of `mol` that keep all their electrons, in a basis that cannot hold them."""
    from pyscf import gto

    names = mol.basis if isinstance(mol.basis, dict) else {"default": mol.basis}
    found = set()
    for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
        element = mol.atom_pure_symbol(atom)
        number = gto.charge(element)  # 0 for a ghost
        shells = mol._basis.get(label) or mol._basis.get(element)
        has_potential = {label, element} & {*mol._ecp, *mol._pseudo}
        if number and shells and not has_potential and mol.atom_charge(atom) == number:
            name = names.get(label, names.get(element, names.get("default")))
            if needs_ecp(name if isinstance(name, str) else "", shells, number):
                found.add(element)
    return sorted(found)


def describe_ecp(mol: Any) -> str:
    """For the log: the ECP and the electrons that it removes. Empty if there is none."""
    if not (mol._ecp or mol._pseudo):
        return ""
    given = mol.ecp or mol.pseudo
    parts = given.values() if isinstance(given, dict) else [given]
    name = " and ".join(sorted({x if isinstance(x, str) else "of your own" for x in parts}))
    cores = [(mol.atom_pure_symbol(atom), mol.atom_nelec_core(atom)) for atom in range(mol.natm)]
    each = ", ".join(
        f"{count} from each {symbol}" for symbol, count in dict(cores).items() if count
    )
    removed = sum(count for _, count in cores)
    return f"ECP {name} removes {removed} electrons" + f" ({each})" * bool(each)
