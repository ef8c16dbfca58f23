"""A complex and its fragments, each fragment with the other atoms as ghosts (counterpoise)."""

from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import GHOST, Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.job.charge_and_spin import molecular_state
from brpa_mpi.job.keys import Settings

FRAGMENT_KEYS = ("fragments", "fragment_charges", "fragment_spins")


class System(NamedTuple):
    name: str
    atoms: Atoms
    settings: Settings


def systems(atoms: Atoms, settings: Settings) -> list[System]:
    """The complex, then its fragments. Without `fragments`, the molecule alone."""
    plain = {key: value for key, value in settings.items() if key not in FRAGMENT_KEYS}
    if "fragments" not in settings:
        return [System("", atoms, plain)]
    if settings.get("frozen") not in (None, 0, "core"):
        raise InputError("a count of frozen orbitals cannot serve each fragment; use frozen core")
    fragments = _with_ghosts(atoms, settings["fragments"])
    charges = _for_each(settings, "fragment_charges", [0] * len(fragments))
    plain = {"charge": sum(charges)} | plain if _is_unstated(atoms, "charge") else plain
    state = molecular_state(atoms, plain)
    if state.charge != sum(charges):
        raise InputError(
            f"the complex has the charge {state.charge}, but its fragments have {sum(charges)} in "
            "all. Give one for each, as in --fragment-charges 1,0"
        )
    counts = [fragment.electrons() - q for fragment, q in zip(fragments, charges, strict=True)]
    spins = _for_each(settings, "fragment_spins", [count % 2 for count in counts])
    found = [System("complex", atoms, plain | _coupled_spin(state.spin, spins))]
    for index, fragment in enumerate(fragments):
        try:
            electron_counts(counts[index], spins[index])
        except InputError as error:
            raise InputError(f"fragment {index + 1}: {error}") from None
        own = plain | {"charge": charges[index], "spin": spins[index]}
        found.append(System(f"fragment {index + 1}", fragment, own))
    return found


def _with_ghosts(atoms: Atoms, sizes: list[int]) -> list[Atoms]:
    if len(sizes) < 2 or min(sizes) < 1 or sum(sizes) != len(atoms.symbols):
        raise InputError(
            "fragments counts the atoms of two or more fragments, in the order of the file: "
            f"{','.join(map(str, sizes))} does not divide its {len(atoms.symbols)} atoms"
        )
    fragments = []
    for first, last in pairwise([0, *accumulate(sizes)]):
        symbols = tuple(
            symbol if first <= atom < last else GHOST + symbol.removeprefix(GHOST)
            for atom, symbol in enumerate(atoms.symbols)
        )
        # What the file says of charge, spin and bonds is about the complex.
        fragments.append(replace(atoms, symbols=symbols, statements=(), pair=None, drawing=None))
    return fragments


def _for_each(settings: Settings, key: str, default: list[int]) -> list[int]:
    values: list[int] = settings.get(key, default)
    if len(values) != len(default):
        raise InputError(f"{key} needs one value for each of the {len(default)} fragments")
    return values


def _is_unstated(atoms: Atoms, quantity: str) -> bool:
    return not atoms.pair and all(each.quantity != quantity for each in atoms.statements)


def _coupled_spin(stated: int | None, spins: list[int]) -> Settings:
    """The spin of the complex: by default the lowest that its fragments can couple to."""
    sizes = [abs(spin) for spin in spins]
    lowest = max(2 * max(sizes) - sum(sizes), sum(sizes) % 2)
    if stated is None:
        return {"spin": lowest} if lowest > 1 else {}
    if abs(stated) > sum(sizes):
        raise InputError(
            f"the complex has 2S = {stated}, which fragments with {','.join(map(str, spins))} "
            "cannot make up. Give one for each, as in --fragment-spins 2,0"
        )
    return {}
