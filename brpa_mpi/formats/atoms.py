"""Atoms as they come from a file, with the place of each for messages."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from brpa_mpi.arrays import Array, real_array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.statements import Pair, Statement, from_atom_arrays, from_keys
from brpa_mpi.formats.text import shorten
from brpa_mpi.models.geometry import CLOSEST_APPROACH, OverlapError, checked_positions
from brpa_mpi.units import ANGSTROM

MOST_BYTES = 50e6
GHOST = "ghost-"
PERIODIC = "the structure is periodic, but a crystal must come as CIF, POSCAR or extended XYZ"
_LABEL = re.compile(r"(ghost[-_:]?|x[-_:]|@)?([a-z]{1,2})(?:[-_]?\d\w*'*|\(\w+\))?", re.I | re.A)
_SMALLEST_VOLUME = 1.0  # cubic bohr, far below that of any atom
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
    cell: Array | None = None  # of a periodic structure: its three vectors, in bohr
    periodic_axes: int = 0  # the first two of them for a slab, or all three
    moments: Array | None = None  # of a periodic structure's atoms, if any is magnetic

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
    if not len(atoms) or not atoms.numbers.all():
        raise InputError(f"{source}: there is no atom, or one without an element")
    positions = real_array(f"{source}: the array of positions", atoms.positions)
    symbols = tuple(atoms.get_chemical_symbols())
    found = Atoms(symbols, positions * ANGSTROM, source, statements=statements_of_ase(atoms))
    return _with_cell(found, atoms) if atoms.pbc.any() else found


def _with_cell(found: Atoms, atoms: Any) -> Atoms:
    source, axes = found.source, int(atoms.pbc.sum())
    cell = real_array(f"{source}: the cell", atoms.cell.array) * ANGSTROM
    if not atoms.pbc[:2].all():
        raise InputError(
            f"{source}: a structure must be periodic along all three axes, or as a slab along the "
            "first two. Make the others periodic too, with vacuum between the copies"
        )
    if abs(np.linalg.det(cell)) < _SMALLEST_VOLUME:
        raise InputError(f"{source}: the periodic cell has no volume; it needs three vectors")
    if axes == 2 and np.abs([*cell[:2, 2], *cell[2, :2]]).max() > 1e-6:
        raise InputError(
            f"{source}: a periodic slab must lie in the xy plane, with its third vector along z"
        )
    steps = (found.positions[:, None] - found.positions) @ np.linalg.inv(cell)
    steps[..., :axes] -= steps[..., :axes].round()
    close = np.argwhere(np.tril(np.linalg.norm(steps @ cell, axis=-1) < CLOSEST_APPROACH, -1))
    if len(close):
        later, earlier = close[0] + 1
        raise InputError(
            f"{source}: atoms {earlier} and {later} overlap, or their periodic images do"
        )
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1 and moments[:, :2].any():
        raise InputError(f"{source}: the magnetic moments must all lie along z")
    moments = moments.reshape(len(atoms), -1)[:, -1]
    return replace(found, cell=cell, periodic_axes=axes, moments=moments if moments.any() else None)


def statements_of_ase(atoms: Any) -> tuple[Statement, ...]:
    """`info` holds the keys of an extended XYZ file's comment, and `arrays` its columns."""
    return from_keys(atoms.info.items(), "info") + from_atom_arrays(atoms.arrays)
