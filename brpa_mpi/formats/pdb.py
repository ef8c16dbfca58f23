"""PDB files. ASE reads the atoms and the cell, but not the formal charges."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import MOST_BYTES, Atoms, from_ase
from brpa_mpi.formats.statements import Statement
from brpa_mpi.formats.text import at_line, read_text, shorten
from brpa_mpi.units import ANGSTROM

# Atoms of amino acids, whose names ASE would take for calcium, neon, mercury and so on.
_PROTEIN_NAME = re.compile(r"(?:C[ADE]|N[DEH]|H[EG]|OG|SG)\d*")
# A carbon atom with a shorter bond may be complete with two neighbours, as in CO2 or a polyyne.
_LONGEST_CUMULATED_BOND = 1.32 * ANGSTROM


def read_pdb(path: Path) -> list[Atoms]:
    """Every model of the file."""
    import ase.io

    rows = [_with_element(row) for row in read_text(path, MOST_BYTES).split("\n")]
    models: list[dict[int, str]] = [{}]  # the rows of the atoms, by line
    for line, row in enumerate(rows, 1):
        if row.startswith(("ATOM", "HETATM")):
            models[-1][line] = row
        elif row.startswith("END"):
            models.append({})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            text = io.StringIO("\n".join([*rows, "END"]))
            frames = ase.io.read(text, ":", "proteindatabank", parallel=False)
    except Exception as error:  # ASE's readers fail in many ways
        raise InputError(f"{path}: not a valid PDB file: {error!r}") from None
    if not any(models):
        raise InputError(f"{path}: the file has no atom")
    for frame in frames:
        if np.allclose(frame.cell, np.eye(3)):  # PDB's placeholder for no cell
            frame.pbc = False
    return [
        _completed(from_ase(frame, str(path)), model, path)
        for frame, model in zip(frames, models, strict=True)
        if model
    ]


def _with_element(row: str) -> str:
    name, residue = row[12:16].strip(), row[17:20].strip()
    lacks_element = row.startswith(("ATOM", "HETATM")) and not row[76:78].strip()
    if lacks_element and name != residue and _PROTEIN_NAME.fullmatch(name):
        return f"{row[:76]:76} {name[0]}{row[78:]}"
    return row


def _completed(atoms: Atoms, rows: dict[int, str], path: Path) -> Atoms:
    charge, locations = 0, set()
    for line, row in rows.items():
        locations |= set(row[16].strip())
        if len(locations) > 1:
            raise at_line(path, line, "atoms have alternate locations; keep only one of them")
        text = row[78:80].strip()
        if re.fullmatch(r"\d[-+]|[-+]\d?", text):
            charge += (-1 if "-" in text else 1) * int(text.strip("+-") or 1)
        elif "+" in text or "-" in text:
            raise at_line(path, line, f"{shorten(text)} is not a formal charge such as 1-")
    statements = (Statement("charge", charge, "the formal charges"),) if charge else ()
    return replace(
        atoms, lines=tuple(rows), statements=statements, lacks_hydrogens=_lacks_hydrogens(atoms)
    )


def _lacks_hydrogens(atoms: Atoms) -> bool:
    """Crystal structures and converted drawings often list none."""
    if "H" in atoms.symbols:
        return False
    for symbol, here, others in zip(atoms.symbols, atoms.positions, atoms.bonded(), strict=True):
        organic = all(atoms.symbols[other] in ("C", "N", "O") for other in others)
        if symbol == "C" and organic and 0 < len(others) < 3:
            lengths = np.linalg.norm(atoms.positions[others] - here, axis=1)
            if lengths.min() > _LONGEST_CUMULATED_BOND:
                return True
    return False
