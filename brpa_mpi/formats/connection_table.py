"""The atoms and bonds of a MOL record, in the layouts V2000 and V3000."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from brpa_mpi.formats.atoms import element
from brpa_mpi.formats.text import number, shorten

# By the format's radical code (none, singlet, doublet, triplet): the bonds given up, and 2S.
RADICALS = {0: (0, 0), 1: (2, 0), 2: (1, 1), 3: (2, 2)}
# By its bond type: 4 is aromatic, and 0, 8, 9 and 10 serve for dative and hydrogen bonds.
_BOND_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5, 0: 0.0, 8: 0.0, 9: 0.0, 10: 0.0}
# Of the elements that a drawing fills up with hydrogens.
_VALENCE_ELECTRONS = {"B": 3, "C": 4, "Si": 4, "Ge": 4, "N": 5, "P": 5, "As": 5}
_VALENCE_ELECTRONS |= {"O": 6, "S": 6, "Se": 6, "Te": 6, "F": 7, "Cl": 7, "Br": 7, "I": 7}


@dataclass
class TableAtom:
    symbol: str
    position: list[float]
    line: int
    charge: int = 0
    radical: int = 0
    valence: int | None = None  # where the file overrules the usual one
    bonds: list[tuple["TableAtom", float]] = field(default_factory=list, repr=False)

    def implicit_hydrogens(self) -> int:
        """Hydrogens complete the octet, less what a radical leaves open."""
        valence = self.valence
        if valence is None:
            if self.symbol not in _VALENCE_ELECTRONS:
                return 0
            electrons = _VALENCE_ELECTRONS[self.symbol] - self.charge
            valence = min(electrons, 8 - electrons) - RADICALS[self.radical][0]
        return max(0, int(valence - sum(order for _, order in self.bonds)))


class ConnectionTable:
    """The connection table, from its counts line on. `line` is that of the last row taken."""

    def __init__(self, lines: list[str], first_line: int) -> None:
        self.line = first_line
        self._rows = ((n, row) for n, row in enumerate(lines, first_line) if row.strip())
        self._atoms: dict[int, TableAtom] = {}

    def read(self) -> list[TableAtom]:
        counts = self._take()
        if "V3000" in counts.upper():
            self._v3000()
        else:
            self._v2000(*_integers(counts, 2))
        return list(self._atoms.values())

    def _take(self) -> str:
        self.line, row = next(self._rows, (self.line, ""))
        if not row:
            raise ValueError("it ends too early")
        return row

    def _until_end(self) -> Iterator[str]:
        """A file that is cut short may have lost its charges, so M END must follow."""
        while (row := self._take()).upper().split()[:2] != ["M", "END"]:
            yield row

    def _atom(self, index: int) -> TableAtom:
        if index not in self._atoms:
            raise ValueError(f"there is no atom {index}")
        return self._atoms[index]

    def _add_atom(self, index: int, symbol: str, position: list[str]) -> TableAtom:
        self._atoms[index] = TableAtom(element(symbol), [number(x) for x in position], self.line)
        return self._atoms[index]

    def _add_bond(self, first: int, second: int, kind: int) -> None:
        if kind not in _BOND_ORDERS:
            raise ValueError(f"the bond type {kind} is not a definite order")
        for one, other in ((first, second), (second, first)) if _BOND_ORDERS[kind] else ():
            self._atom(one).bonds.append((self._atom(other), _BOND_ORDERS[kind]))

    def _set(self, atom: TableAtom, key: str, value: int) -> None:
        if key == "CHG":
            atom.charge = value
        elif key == "RAD":
            if value not in RADICALS:
                raise ValueError(f"the radical code must be from 0 to 3, not {value}")
            atom.radical = value
        elif value:  # VAL, where 0 is the usual valence, and 15 or -1 is none
            atom.valence = 0 if value in (15, -1) else value

    def _v2000(self, atoms: int, bonds: int) -> None:
        for index in range(1, atoms + 1):
            row = self._take()
            fields = re.sub(r"(\.\d{4})-", r"\1 -", row).split()  # wide numbers touch
            if len(fields) < 4:
                raise ValueError(f"expected x, y, z and an element, but found {shorten(row)}")
            atom = self._add_atom(index, fields[3], fields[:3])
            _, code, _, _, _, valence = (_whole(x) for x in (fields[4:] + ["0"] * 6)[:6])
            if not 0 <= code <= 7:
                raise ValueError(f"the charge code must be from 0 to 7, not {code}")
            atom.charge, atom.radical = (4 - code if code else 0), 2 * (code == 4)
            self._set(atom, "VAL", valence)
        for _ in range(bonds):
            self._add_bond(*_integers(self._take(), 3))
        superseded = False
        for row in self._until_end():
            fields = row.upper().split()
            if fields[:2] not in (["M", "CHG"], ["M", "RAD"]):
                continue
            for atom in () if superseded else self._atoms.values():  # as the format demands
                atom.charge = atom.radical = 0
            superseded, entries = True, [_whole(x) for x in fields[2:]]
            if not entries or len(entries) != 1 + 2 * entries[0]:
                raise ValueError(f"{shorten(row)} does not hold the entries that it counts")
            for index, value in zip(entries[1::2], entries[2::2], strict=True):
                self._set(self._atom(index), fields[1], value)

    def _v3000(self) -> None:
        block, declared = "", None
        for fields in self._v3000_entries():
            if fields[0] in ("BEGIN", "END"):
                block = fields[-1] if fields[0] == "BEGIN" else ""
            elif fields[0] == "COUNTS" and len(fields) > 1:
                declared = _whole(fields[1])
            elif block == "ATOM" and len(fields) >= 5:
                atom = self._add_atom(_whole(fields[0]), fields[1], fields[2:5])
                for key, _, value in (option.partition("=") for option in fields[5:]):
                    if key in ("CHG", "RAD", "VAL"):
                        self._set(atom, key, _whole(value))
            elif block == "BOND" and len(fields) >= 4:
                self._add_bond(_whole(fields[2]), _whole(fields[3]), _whole(fields[1]))
            elif block in ("ATOM", "BOND"):
                raise ValueError(f"{shorten(' '.join(fields))} is too short")
        if declared != len(self._atoms):
            raise ValueError(f"COUNTS declares {declared} atoms, but {len(self._atoms)} are listed")

    def _v3000_entries(self) -> Iterator[list[str]]:
        """The fields of each entry. A dash at the end of a row continues it on the next."""
        entry = ""
        for row in self._until_end():
            entry += re.sub(r"^\s*M\s+V30\s?", "", row.upper().rstrip())
            if entry.endswith("-"):
                entry = entry[:-1]
            elif entry:
                yield entry.split()
                entry = ""


def _whole(token: str) -> int:
    if not re.fullmatch(r"\s*[-+]?\d{1,9}", token, re.A):
        raise ValueError(f"{shorten(token)} is not a whole number")
    return int(token)


def _integers(row: str, count: int) -> list[int]:
    """The first fields of a row. They are three wide, and so touch from 100 on."""
    fields = [row[start : start + 3] for start in range(0, 3 * count, 3)]
    if not all(re.fullmatch(r"  \d| \d\d|\d\d\d", field) for field in fields):
        fields = row.split()[:count]
    if len(fields) < count:
        raise ValueError(f"expected {count} whole numbers, but found {shorten(row)}")
    return [_whole(field) for field in fields]
