"""XYZ and extended XYZ files, in angstrom.

ASE's reader does not serve here: it stops at a blank line, fails on labels and Fortran exponents,
reads the comment as data, and reports no line numbers.
"""

import re
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from brpa_mpi.formats.atoms import PERIODIC, Atoms, element
from brpa_mpi.formats.text import at_line, number, read_text, shorten
from brpa_mpi.models.geometry import MOST_SITES
from brpa_mpi.units import ANGSTROM

_MOST_BYTES = 50e6
_COUNT = re.compile(r"\s*\+?(\d{1,30})(\s*$|\s+atoms?\b|\s*[#!])", re.I | re.A)
_PBC = re.compile(r"""\bpbc\s*=\s*["'{\[]?((?:\s*,?\s*(?:true|false|t|f|0|1)\b){1,3})""", re.I)
_LATTICE = re.compile(r"""\blattice\s*=\s*["'{\[]((?:[\s,\[\]]*[-+.\d][-+.\ded]*+){9})""", re.I)
_PROPERTIES = re.compile(r"""\bproperties\s*=\s*["']?((?:\w+:[sril]:\d{1,3}:?)+)""", re.I)


def read_xyz(path: Path) -> list[Atoms]:
    """Every frame of the file."""
    reader = _Reader(path)
    frames: list[Atoms] = []
    while reader.skip_blanks():
        frames.append(reader.frame(frames[-1] if frames else None))
    return frames


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._lines, self._next = path, read_text(path, _MOST_BYTES).split("\n"), 0

    def skip_blanks(self) -> bool:
        """Whether a line with content follows."""
        while self._next < len(self._lines) and not self._lines[self._next].strip():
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
            raise at_line(self._path, self._next, PERIODIC)
        columns = _columns(comment)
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
        return Atoms(symbols, np.array(positions) * ANGSTROM, str(self._path), tuple(lines))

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
    return element(fields[species]), [number(field) for field in fields[position : position + 3]]


def _is_atom(line: str) -> bool:
    try:
        _atom(line.split())
    except ValueError:
        return False
    return True


def _is_periodic(comment: str) -> bool:
    """As in extended XYZ, a lattice means periodic unless pbc says otherwise."""
    if pbc := _PBC.search(comment):
        return bool(re.search("[t1]", pbc[1], re.I))
    lattice = _LATTICE.search(comment)
    return bool(lattice and re.search("[1-9]", re.sub("[edED][-+]?[0-9]+", "", lattice[1])))


def _columns(comment: str) -> tuple[int, int]:
    """Where the element and x stand, by the Properties key of extended XYZ."""
    starts, column = {}, 0
    if match := _PROPERTIES.search(comment):
        fields = match[1].lower().rstrip(":").split(":")
        for name, width in zip(fields[::3], fields[2::3], strict=False):
            starts[name], column = column, column + (int(width) if width.isdigit() else 1)
    return starts.get("species", starts.get("z", 0)), starts.get("pos", starts.get("positions", 1))
