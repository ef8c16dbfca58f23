"""The basis-set limit from two bases, which a name such as cc-pv[tq]z stands for.

The correlation of two electrons converges as X^-3 in the cardinal number X of the basis
(Helgaker, Klopper, Koch and Noga, J. Chem. Phys. 106, 9639 (1997)). The reference and its singles
converge much faster, and are taken from the larger basis.
"""

import re
from collections.abc import Mapping
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.job.keys import Settings
from brpa_mpi.molecules.bases import names_in

CARDINALS = {"d": 2, "t": 3, "q": 4, "5": 5, "6": 6}
_BRACKETS = re.compile(r"\[([^\]]*)\]")
_KEYS = ("basis", "auxbasis", "density_fit")
_CONVERGED = ("e_hf", "e_singles")


def cardinal_letters(settings: Settings) -> str:
    """Such as "tq", or empty for a single basis."""
    found = {
        key: {letters for name in names_in(value) for letters in _BRACKETS.findall(name)}
        for key in _KEYS
        if isinstance(value := settings.get(key), str | dict)
    }
    ranges = {re.sub(r"[\s,]", "", letters) for group in found.values() for letters in group}
    if not ranges:
        return ""
    if len(ranges) > 1 or not found.get("basis"):
        raise InputError("names with brackets, such as cc-pv[tq]z, must all match that of basis")
    (letters,) = ranges
    numbers = [CARDINALS.get(letter, 0) for letter in letters]
    if len(numbers) != 2 or not 0 < numbers[0] < numbers[1]:
        raise InputError(
            f"the basis-set limit takes two rising sizes out of {', '.join(CARDINALS)}, as in "
            f"cc-pv[tq]z, not [{letters}]"
        )
    return letters


def in_basis(settings: Settings, letter: str) -> Settings:
    """With `letter` in the place of each bracket."""

    def chosen(value: Any) -> Any:
        if isinstance(value, dict):
            return {element: chosen(name) for element, name in value.items()}
        return _BRACKETS.sub(letter, value) if isinstance(value, str) else value

    return settings | {key: chosen(settings[key]) for key in _KEYS if key in settings}


def extrapolated(
    letters: str, small: Mapping[str, float], large: Mapping[str, float]
) -> dict[str, float]:
    """The energies of a result at the limit, from those in the two bases."""
    x, y = (CARDINALS[letter] ** 3 for letter in letters)
    factor = x / (y - x)
    limit = {name: large[name] + factor * (large[name] - small[name]) for name in large}
    overshoot = {name: limit[name] - large[name] for name in _CONVERGED}
    limit["e_tot"] -= sum(overshoot.values())
    limit["e_corr"] -= overshoot["e_singles"]
    return limit | {name: large[name] for name in _CONVERGED}


def formula(letters: str) -> str:
    x, y = (CARDINALS[letter] for letter in letters)
    small, large = (f"E({letter}z)" for letter in letters)
    return (
        f"E(limit) = ({y}^3 {large} - {x}^3 {small}) / ({y}^3 - {x}^3) for the correlation; "
        f"e_hf and e_singles are those of {letters[1]}z"
    )
