"""XYZ and extended XYZ files, in angstrom unless the comment says bohr.

ASE's reader serves only crystals: it stops at a blank line, fails on labels and Fortran exponents,
reads the comment as data, and reports no line numbers.
"""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from brpa_mpi.formats.atoms import MOST_BYTES, PERIODIC, Atoms, element
from brpa_mpi.formats.crystals import read_crystals
from brpa_mpi.formats.statements import (
    ATOM_ARRAYS,
    Statement,
    from_atom_arrays,
    from_comment,
    leading_pair,
)
from brpa_mpi.formats.text import at_line, number, read_text, shorten
from brpa_mpi.models.geometry import MOST_SITES
from brpa_mpi.units import ANGSTROM

_COUNT = re.compile(r"\s*\+?(\d{1,30})(\s*$|\s+atoms?\b|\s*[#!])", re.I | re.A)
_PBC = re.compile(r"""\bpbc\s*=\s*["'{\[]?((?:\s*,?\s*(?:true|false|t|f|0|1)\b){1,3})""", re.I)
_LATTICE = re.compile(r"""\blattice\s*=\s*["'{\[]((?:[\s,\[\]]*[-+.\d][-+.\ded]*+){9})""", re.I)
_PROPERTIES = re.compile(r"""\bproperties\s*=\s*["']?((?:\w+:[sril]:\d{1,3}:?)+)""", re.I)
_IN_BOHR = re.compile(r"""^\s*bohrs?\s*$|\bunits?\s*[=:]\s*["']?bohr""", re.I)


def read_xyz(path: Path) -> list[Atoms]:
    """Every frame of the file."""
    reader = _Reader(path)
    frames: list[Atoms] = []
    try:
        while reader.skip_blanks():
            frames.append(reader.frame(frames[-1] if frames else None))
    except _HasLattice:
        return read_crystals(path, "extxyz")
    # Among frames of one molecule, charge plus multiplicity keeps its parity. Counters do not.
    parities = {(f.symbols, (f.pair.charge + f.pair.multiplicity) % 2) for f in frames if f.pair}
    return [
        replace(frame, pair=replace(frame.pair, counts_frames=True))
        if frame.pair and {(frame.symbols, 0), (frame.symbols, 1)} <= parities
        else frame
        for frame in frames
    ]


class _HasLattice(Exception):
    """The file is a crystal's, which ASE reads."""


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._lines, self._next = path, read_text(path, MOST_BYTES).split("\n"), 0

    def skip_blanks(self) -> bool:
        """Whether a line with content follows. ORCA puts a line with ">" between frames."""
        while self._next < len(self._lines) and self._lines[self._next].strip() in ("", ">"):
            self._next += 1
        return self._next < len(self._lines)

    def _take(self) -> str:
        self._next += 1
        return self._lines[self._next - 1] if self._next <= len(self._lines) else ""

    def frame(self, previous: Atoms | None) -> Atoms:
        count, declared_at = self._count(previous), self._next
        comment = self._take()
        # In a double-spaced file the comment comes after a blank line, and before one.
        following = self._lines[self._next : self._next + 2]
        double_spaced = len(following) == 2 and not comment.strip() and not following[1].strip()
        if double_spaced and not _is_atom(following[0]):
            comment = self._take()
        if _is_periodic(comment):
            if _LATTICE.search(comment) and not _IN_BOHR.search(comment):
                raise _HasLattice
            raise at_line(self._path, self._next, PERIODIC)
        named = _named_columns(comment)
        columns = _start(named, ("species", "z"), 0), _start(named, ("pos", "positions"), 1)
        rows: list[list[str]] = []
        lines = []
        while len(rows) < count:
            if not self.skip_blanks() or _COUNT.match(self._lines[self._next]):
                cause = f"{count} atoms are declared, but {len(rows)} follow the comment line"
                raise at_line(self._path, declared_at, cause)
            rows.append(self._take().split())
            lines.append(self._next)
        atoms = []
        for fields, line in zip(rows, lines, strict=True):
            try:
                atoms.append(_atom(fields, *columns))
            except ValueError as error:
                raise at_line(self._path, line, error) from None
        symbols, positions = zip(*atoms, strict=True)
        charges = [atomic_numbers.get(symbol) for symbol in symbols]
        five_columns = columns == (0, 1) and all(len(fields) == 5 for fields in rows)
        if five_columns and count > 1 and [x for x, _, _ in positions] == charges:
            cause = "the second column holds nuclear charges, where XYZ has x; remove it"
            raise at_line(self._path, lines[0], cause)
        self._skip_qm9_trailer()
        return Atoms(
            symbols,
            np.array(positions) * (1.0 if _IN_BOHR.search(comment) else ANGSTROM),
            str(self._path),
            tuple(lines),
            from_comment(_PROPERTIES.sub("", comment), "the comment")
            + self._column_statements(named, rows, lines),
            leading_pair(comment, "the comment"),
        )

    def _column_statements(
        self, named: dict[str, range], rows: list[list[str]], lines: list[int]
    ) -> tuple[Statement, ...]:
        wanted = [name for names in ATOM_ARRAYS.values() for name in names if name in named]
        arrays = {name: np.empty((len(rows), len(named[name]))) for name in wanted}
        for name, (atom, fields) in product(wanted, enumerate(rows)):
            try:
                arrays[name][atom] = [number(fields[column]) for column in named[name]]
            except (ValueError, IndexError):
                raise at_line(self._path, lines[atom], f"no number in the column {name}") from None
        return from_atom_arrays(arrays)

    def _skip_qm9_trailer(self) -> None:
        """In the QM9 data set, lines of frequencies, SMILES and InChI follow the atoms."""
        start = self._next
        trailer = [self._take().strip() for _ in range(3) if self.skip_blanks()]
        ends_in_inchi = len(trailer) == 3 and trailer[2].lower().startswith("inchi=")
        if not ends_in_inchi or _COUNT.match(trailer[1]):  # the latter is the next frame's comment
            self._next = start

    def _count(self, previous: Atoms | None) -> int:
        line = self._take()
        match = _COUNT.match(line)
        if match and 1 <= int(match[1]) <= MOST_SITES:
            return int(match[1])
        if match:
            cause = f"the atom count must be from 1 to {MOST_SITES}, not {match[1]}"
        elif previous and _is_atom(line):
            cause = f"more atoms follow than the {len(previous.symbols)} that are declared"
        else:
            cause = f"expected the number of atoms, but found {shorten(line)}"
        raise at_line(self._path, self._next, cause)


def _atom(fields: list[str], species: int = 0, position: int = 1) -> tuple[str, list[float]]:
    if len(fields) < max(species + 1, position + 3):
        raise ValueError(f"expected an element and x, y, z, but found {shorten(' '.join(fields))}")
    if fields[-1].upper() == "VIRTUAL":  # Open Babel's EXYZ
        raise ValueError("the atom is virtual; remove it, or write a ghost atom as in ghost-H")
    return element(fields[species]), [number(field) for field in fields[position : position + 3]]


def _is_atom(line: str) -> bool:
    try:
        _atom(line.split())
    except ValueError:
        return False
    return True


def _is_periodic(comment: str) -> bool:
    """As in extended XYZ, a lattice means periodic unless pbc says otherwise."""
    if "%PBC" in comment:  # Open Babel's EXYZ
        return True
    if pbc := _PBC.search(comment):
        return bool(re.search("[t1]", pbc[1], re.I))
    lattice = _LATTICE.search(comment)
    return bool(lattice and re.search("[1-9]", re.sub("[edED][-+]?[0-9]+", "", lattice[1])))


def _named_columns(comment: str) -> dict[str, range]:
    """The columns of each quantity, by the Properties key of extended XYZ."""
    named, column = {}, 0
    if match := _PROPERTIES.search(comment):
        fields = match[1].lower().rstrip(":").split(":")
        for name, width in zip(fields[::3], fields[2::3], strict=False):
            named[name] = range(column, column + (int(width) if width.isdigit() else 1))
            column = named[name].stop
    return named


def _start(named: dict[str, range], names: tuple[str, ...], default: int) -> int:
    return next((named[name].start for name in names if name in named), default)
