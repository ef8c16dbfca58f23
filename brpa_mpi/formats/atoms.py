"""Atoms as they come from a file, with the place of each for messages."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from brpa_mpi.arrays import Array, real_array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.statements import Pair, Statement, from_atom_arrays, from_keys
from brpa_mpi.formats.text import shorten
from brpa_mpi.models.geometry import OverlapError, checked_positions
from brpa_mpi.units import ANGSTROM

MOST_BYTES = 50e6
GHOST = "ghost-"
PERIODIC = "the structure is periodic, and only finite molecules and clusters can be read"
_LABEL = re.compile(r"(ghost[-_:]?|x[-_:]|@)?([a-z]{1,2})(?:[-_]?\d\w*'*|\(\w+\))?", re.I | re.A)
_BOND_STRETCH = 1.2  # atoms up to this many times their covalent radii apart are bonded


@dataclass(frozen=True)
class Drawing:
    """What the bonds of a MOL file say beyond its atoms."""

    neighbours: tuple[int, ...]  # of each atom, among those listed
    implicit_hydrogens: tuple[int, ...]
    charge: int
    unpaired: int
    is_sketch: bool  # its coordinates are those of a picture


@dataclass(frozen=True)
class Atoms:
    symbols: tuple[str, ...]  # such as "C", or "ghost-C" for its basis functions alone
    positions: Array  # bohr
    source: str = "the structure"
    lines: tuple[int, ...] | None = None
    statements: tuple[Statement, ...] = ()  # on the charge and spin
    pair: Pair | None = None
    drawing: Drawing | None = None
    lacks_hydrogens: bool = False  # as far as a PDB file shows

    def electrons(self) -> int:
        """Of the neutral atoms. A ghost has none."""
        return sum(atomic_numbers.get(symbol, 0) for symbol in self.symbols)

    def bonded(self) -> list[list[int]]:
        """The neighbours of each atom, judged by distance."""
        from scipy.spatial import KDTree

        radii = _BOND_STRETCH * np.array([covalent_radius(symbol) for symbol in self.symbols])
        pairs = KDTree(self.positions).query_pairs(2 * radii.max(), output_type="ndarray")
        lengths = np.linalg.norm(np.subtract(*self.positions[pairs.T]), axis=1)
        neighbours: list[list[int]] = [[] for _ in self.symbols]
        for x, y in pairs[lengths < radii[pairs].sum(axis=1)].tolist():
            neighbours[x].append(y)
            neighbours[y].append(x)
        return neighbours

    def place(self, atom: int) -> str:
        return f"{self.source}, " + (
            f"line {self.lines[atom]}" if self.lines else f"atom {atom + 1}"
        )

    def sites(self, model: str, kept: Collection[str], ignored: Collection[str] = ()) -> Array:
        """The positions of the `kept` elements, or an error for one that the model lacks."""
        for atom, symbol in enumerate(self.symbols):
            if symbol not in kept and symbol not in ignored:
                known = ", ".join([*kept, *ignored])
                raise InputError(
                    f"{self.place(atom)}: the {model} model has {known}, but no {symbol}"
                )
        chosen = np.isin(self.symbols, list(kept))
        if not chosen.any():
            raise InputError(f"{self.source}: the {model} model finds no {' or '.join(kept)} atom")
        return self.positions[chosen]

    def check_overlaps(self) -> None:
        try:
            checked_positions(self.positions)
        except OverlapError as error:
            raise InputError(f"{self.place(error.atom)}: {error}") from None
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None


def covalent_radius(symbol: str) -> float:
    """In bohr."""
    return float(covalent_radii[atomic_numbers[symbol.removeprefix(GHOST)]]) * ANGSTROM


def element(token: str) -> str:
    """The symbol for an atomic number, or for a label such as `c12`; else a ValueError."""
    if whole := re.fullmatch(r"(\d{1,3})(\.0*)?", token, re.A):
        if 1 <= int(whole[1]) < len(chemical_symbols):
            return str(chemical_symbols[int(whole[1])])
    elif match := _LABEL.fullmatch(re.sub(r"^(.+):$", r"@\1", token)):  # ORCA's ghost is `O:`
        symbol = {"D": "H", "T": "H"}.get(match[2].upper(), match[2].capitalize())
        if atomic_numbers.get(symbol):
            return GHOST + symbol if match[1] else symbol
    raise ValueError(f"{shorten(token)} is not an element")


def from_ase(atoms: Any, source: str = "the structure") -> Atoms:
    if atoms.pbc.any():
        raise InputError(f"{source}: {PERIODIC}")
    if not len(atoms) or not atoms.numbers.all():
        raise InputError(f"{source}: there is no atom, or one without an element")
    positions = real_array(f"{source}: the array of positions", atoms.positions)
    symbols = tuple(atoms.get_chemical_symbols())
    return Atoms(symbols, positions * ANGSTROM, source, statements=statements_of_ase(atoms))


def statements_of_ase(atoms: Any) -> tuple[Statement, ...]:
    """`info` holds the keys of an extended XYZ file's comment, and `arrays` its columns."""
    return from_keys(atoms.info.items(), "info") + from_atom_arrays(atoms.arrays)
