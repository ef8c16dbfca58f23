"""Periodic structures, which ASE reads: CIF, POSCAR, and extended XYZ with a lattice."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import MOST_BYTES, Atoms, from_ase
from brpa_mpi.formats.text import read_text

_NAMES = {"cif": "CIF", "vasp": "POSCAR", "extxyz": "periodic extended XYZ"}
# ASE warns of these whenever a file names its crystal system, though it then reads it rightly.
_HARMLESS = ("crystal system",)
_LONGEST_CAUSE = 200  # characters of ASE's message, which may quote the file


def crystal_format(path: Path) -> str | None:
    """ASE's name for it, if the file's name shows a periodic format."""
    name = path.name.lower()
    if name.endswith(".cif"):
        return "cif"
    is_vasp = name.endswith((".vasp", "poscar", "contcar")) or name.startswith(
        ("poscar", "contcar")
    )
    return "vasp" if is_vasp and not name.endswith("xyz") else None


def read_crystals(path: Path, kind: str) -> list[Atoms]:
    """Every structure of the file."""
    from ase.io import read

    lines = read_text(path, MOST_BYTES).rstrip().split("\n")
    text = "".join(line.rstrip() + "\n" for line in lines)
    file: Any = (
        io.BytesIO(text.encode("latin-1", "replace")) if kind == "cif" else io.StringIO(text)
    )
    file.name = str(path)  # the elements of an old POSCAR are in the POTCAR beside it
    options = {"store_tags": True} if kind == "cif" else {}
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        try:
            structures = read(file, ":", kind, parallel=False, **options)
        except Exception as error:  # ASE's readers fail with many types
            cause = " ".join(str(error).split()) or "ASE cannot parse it"
            raise InputError(
                f"{path}: not a valid {_NAMES[kind]} file: {cause[:_LONGEST_CAUSE]}"
            ) from None
    for doubt in doubts:
        if doubt.category is UserWarning and not str(doubt.message).startswith(_HARMLESS):
            raise InputError(
                f"{path}: ASE doubts this file: {' '.join(str(doubt.message).split())}"
            )
    for structure in structures:
        sites = structure.info.get("occupancy", {}).values()
        if any(len(site) > 1 or _is_partial(*site.values()) for site in sites):
            raise InputError(
                f"{path}: some sites are partly occupied; choose one ordered structure"
            )
        if not structure.pbc.any():
            raise InputError(f"{path}: the structure should be periodic, but has no cell")
        if kind == "cif":
            _check_formula(path, structure)
    return [from_ase(structure, str(path)) for structure in structures]


def _check_formula(path: Path, structure: Any) -> None:
    """A lost symmetry operation, or hydrogens that were never located, show in the proportions."""
    text = str(structure.info.get("_chemical_formula_sum", ""))
    stated: Counter[str] = Counter()
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", text):
        stated["H" if symbol == "D" else symbol] += float(count or 1)  # type: ignore[assignment]
    found = Counter(structure.get_chemical_symbols())
    scale = len(structure) / (stated.total() or 1)
    if stated and any(abs(found[x] - scale * stated[x]) > 0.05 for x in found | stated):
        raise InputError(
            f"{path}: its formula is {text.strip()}, but its sites and symmetry give "
            f"{structure.get_chemical_formula()}. Save the whole cell, in the space group P1"
        )


def _is_partial(occupancy: Any) -> bool:
    """A CIF file writes `.` or `?` for the default, which is 1."""
    return isinstance(occupancy, int | float) and abs(occupancy - 1) > 1e-3
