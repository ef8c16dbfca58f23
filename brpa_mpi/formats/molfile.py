"""MOL and SDF files, V2000 and V3000, in angstrom.

ASE's reader does not serve here: it knows V2000 alone, and drops the charges, radicals and bonds.
"""

import math
import re
from pathlib import Path

import numpy as np

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import MOST_BYTES, Atoms, Drawing, covalent_radius
from brpa_mpi.formats.connection_table import RADICALS, ConnectionTable, TableAtom
from brpa_mpi.formats.statements import Statement, from_comment, from_keys, leading_pair
from brpa_mpi.formats.text import at_line, read_text
from brpa_mpi.units import ANGSTROM

_DATA_ITEM = re.compile(r"^>.*<(.+)>.*\n+(.*)", re.M)


def read_molfile(path: Path) -> list[Atoms]:
    """Every record of the file."""
    frames, first_line = [], 1
    for record in re.split(r"(?m)^[ \t]*\$\$\$\$.*\n?", read_text(path, MOST_BYTES)):
        if record.strip():
            frames.append(_frame(path, record, first_line))
        first_line += record.count("\n") + 1
    return frames


def _frame(path: Path, record: str, first_line: int) -> Atoms:
    lines = record.split("\n")
    # The counts stand on the fourth line, unless blank lines were lost or added.
    counts = next((i for i, line in enumerate(lines) if re.search(r"(?i)v[23]000\s*$", line)), 3)
    table = ConnectionTable(lines[counts:], first_line + counts)
    try:
        atoms = table.read()
    except ValueError as error:
        raise at_line(path, table.line, f"not a valid MOL record: {error}") from None
    if not atoms:
        raise InputError(f"{path}: the record from line {first_line} has no atom")
    statements = from_comment(lines[0], "the title") + from_keys(
        _DATA_ITEM.findall(record), "the data items"
    )
    drawing = _drawing(atoms, "\n".join(lines[:counts]))
    if charge := sum(atom.charge for atom in atoms):
        statements += (Statement("charge", charge, "the formal charges"),)
    if any(atom.radical for atom in atoms):
        statements += (
            Statement("unpaired", _unpaired(atoms), "the radicals, with parallel spins"),
        )
    return Atoms(
        tuple(atom.symbol for atom in atoms),
        np.array([atom.position for atom in atoms]) * ANGSTROM,
        str(path),
        tuple(atom.line for atom in atoms),
        statements,
        leading_pair(lines[0], "the title"),
        drawing,
    )


def _unpaired(atoms: list[TableAtom]) -> int:
    return sum(RADICALS[atom.radical][1] for atom in atoms)


def _drawing(atoms: list[TableAtom], header: str) -> Drawing | None:
    """None for a bare list of atoms. ASE writes no bonds, or calls them all single."""
    bare = not any(atom.bonds for atom in atoms) and len(atoms) > 1
    marked_flat = bool(re.search(r"(?im)^(?:.{20}|.*\d{10}|\s.*\s)2D", header))
    if re.search(r"\bASE\d{10}", header) or (bare and not marked_flat):
        return None
    return Drawing(
        neighbours=tuple(len(atom.bonds) for atom in atoms),
        implicit_hydrogens=tuple(atom.implicit_hydrogens() for atom in atoms),
        charge=sum(atom.charge for atom in atoms),
        unpaired=_unpaired(atoms),
        is_sketch=marked_flat and _is_sketch(atoms),
    )


def _is_sketch(atoms: list[TableAtom]) -> bool:
    """Some programs mark any planar molecule as 2D. True bonds to hydrogen tell it apart."""
    if len(atoms) == 1 or any(atom.position[2] for atom in atoms):
        return False
    stretches = [
        math.dist(atom.position, other.position)
        * ANGSTROM
        / (covalent_radius("H") + covalent_radius(other.symbol))
        for atom in atoms
        if atom.symbol == "H"
        for other, _ in atom.bonds
    ]
    true_lengths = bool(stretches) and all(0.9 < x < 1.25 for x in stretches)
    return not true_lengths or any(len(atom.bonds) > 3 for atom in atoms)
