"""Which atoms of a molecule are sites of the PPP model, and of which type."""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.models.pi_electrons import SITE_TYPES, check_bond_lengths
from brpa_mpi.units import ANGSTROM

# By the number of sigma bonds. A lone pair joins the pi system where no double bond can.
_HETEROATOMS = {("N", 1): "N1", ("N", 2): "N1", ("N", 3): "N2", ("O", 1): "O1", ("O", 2): "O2"}
_LONGEST_MULTIPLE_BOND = 1.27 * ANGSTROM  # of N or O; a single bond is 1.33 A or more
_STRAIGHT = np.cos(np.radians(170))


@dataclass(frozen=True)
class PiSystem:
    types: dict[int, str]  # by the index of the atom
    saturated: list[int]

    def describe(self) -> str:
        names = list(self.types.values())
        text = ", ".join(f"{names.count(name)} {name}" for name in SITE_TYPES if name in names)
        if self.saturated:
            numbers = ", ".join(str(atom + 1) for atom in self.saturated)
            text += f"; left out as saturated: atom{'s' * (len(self.saturated) > 1)} {numbers}"
        return f"pi sites      {text}"


def pi_system(atoms: Atoms) -> PiSystem:
    check_bond_lengths(atoms.sites("ppp", ["C", "N", "O"], ["H"]))
    bonded = atoms.bonded()
    heavy = [atom for atom, symbol in enumerate(atoms.symbols) if symbol != "H"]
    is_skeleton = atoms.drawing is None and len(heavy) == len(atoms.symbols)
    types = {x: name for x in heavy if (name := _site_type(atoms, x, bonded[x], is_skeleton))}
    # A lone pair among saturated neighbours, as in an alkyl ether, is conjugated with nothing.
    types = {
        atom: name
        for atom, name in types.items()
        if SITE_TYPES[name].electrons == 1 or any(other in types for other in bonded[atom])
    }
    if not types:
        raise InputError(f"{atoms.source}: all atoms are saturated, so the ppp model has no site")
    return PiSystem(types, [atom for atom in heavy if atom not in types])


def _site_type(atoms: Atoms, atom: int, neighbours: list[int], is_skeleton: bool) -> str | None:
    """None for a saturated carbon atom. A skeleton has neither hydrogens nor bond orders."""
    symbol, drawing, sigma = atoms.symbols[atom], atoms.drawing, len(neighbours)
    if drawing:
        sigma = drawing.neighbours[atom] + drawing.implicit_hydrogens[atom]
    if symbol == "C" and sigma < 4:
        return "C"
    steps = atoms.positions[neighbours] - atoms.positions[atom]
    lengths = np.linalg.norm(steps, axis=1)
    if symbol == "C":
        # Bonds in a straight line mark a model lattice, such as the square one, and no tetrahedron.
        in_lattice = (
            is_skeleton and (steps @ steps.T < _STRAIGHT * np.outer(lengths, lengths)).any()
        )
        return "C" if in_lattice else None
    if (symbol, sigma) not in _HETEROATOMS:
        raise InputError(f"{atoms.place(atom)}: the ppp model has no {symbol} with {sigma} bonds")
    name = _HETEROATOMS[symbol, sigma]
    if is_skeleton and SITE_TYPES[name].electrons == 1 and lengths.min() > _LONGEST_MULTIPLE_BOND:
        raise InputError(
            f"{atoms.place(atom)}: without hydrogens, this {symbol} may have one pi electron or "
            "two. Add the hydrogens, or give a MOL file with bond orders"
        )
    return name
