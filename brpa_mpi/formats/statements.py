"""What a geometry says about its charge and spin. job/charge_and_spin.py decides what holds."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.formats.text import number, shorten

# "unpaired" is 2S. A bare "spin" is 2S to PySCF, but the multiplicity 2S + 1 in the OMol data.
Quantity = Literal["charge", "multiplicity", "unpaired", "spin"]


@dataclass(frozen=True)
class Statement:
    quantity: Quantity
    value: int | None  # None where the file gives something other than a whole number
    source: str  # as in "'charge=-1' in the comment"


@dataclass(frozen=True)
class Pair:
    """Two integers that open a comment: a charge and a multiplicity, or a frame and a step."""

    charge: int
    multiplicity: int
    source: str
    in_prose: bool = False  # as in "1 2 dichloroethane"
    counts_frames: bool = False


_TOTAL = r"(?:(?:total|tot|net|formal|mol|molecular|pubchem_total)[-_ ]?)?"
_KEYS: dict[Quantity, str] = {
    "charge": _TOTAL + "(?:charge|chrg|chg)",
    "multiplicity": _TOTAL + "(?:spin[-_ ]?)?(?:multiplicity|multip|multi|mult)",
    "unpaired": "uhf|2s|(?:n|num)?_?unpaired(?:[-_ ]electrons)?",
    "spin": _TOTAL + "spin",
}
_KEY_AND_VALUE = re.compile(
    rf"""(?<![\w+*/])({"|".join(_KEYS.values())})["']?(\s*[=:]\s*|\s+)["']?([^\s,;|"')}}\]]+)""",
    re.I,
)
_TMQM = re.compile(r"\bq = (\S+) \| S = (\S+)")  # the tmQM data set's charge and spin
_PAIR = re.compile(r"\s*([-+]?\d{1,9})(?:\s*,\s*|\s+)(\+?\d{1,9})(?:\s*(?:[#!].*)?|\s+(\S.*))")
_FORMULA = re.compile(r"(?:[A-Z][a-z]?\d*)+\s*")  # QCElemental writes one after the pair
_NAMED_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")


def from_keys(keys: Iterable[tuple[Any, Any]], where: str) -> tuple[Statement, ...]:
    """The statements among named values, such as the data items of an SDF record."""
    return tuple(
        _statement(quantity, str(value).strip(), f"{shorten(f'{key}={value}')} in {where}")
        for key, value in keys
        for quantity, pattern in _KEYS.items()
        if re.fullmatch(pattern, str(key), re.I)
    )


def from_comment(comment: str, where: str) -> tuple[Statement, ...]:
    """Reads `charge=-1`, `charge: -1` and `charge -1`, but passes over "charge transfer"."""
    keys = [
        (key, value.rstrip("."))
        for key, separator, value in _KEY_AND_VALUE.findall(comment)
        if _is_value(key.lower(), separator.strip(), value.rstrip("."))
    ]
    if tmqm := _TMQM.search(comment):
        keys += [("charge", tmqm[1]), *([("spin", tmqm[2])] if tmqm[2] != "0" else [])]
    return from_keys(keys, where)


def _is_value(key: str, separator: str, value: str) -> bool:
    """The less a separator binds, the more the next word must look like a value."""
    if separator == "=":
        return True
    if separator == ":":
        return bool(re.match(r"[-+]?\.?\d", value)) or value.lower() in _NAMED_SPINS
    return key not in ("uhf", "2s", "multi") and bool(re.fullmatch(r"[-+]?\d+|\d+[-+]", value))


def _statement(quantity: Quantity, text: str, source: str) -> Statement:
    if quantity in ("multiplicity", "spin") and text.lower() in _NAMED_SPINS:
        return Statement("unpaired", _NAMED_SPINS.index(text.lower()), source)
    try:
        value = number(re.sub(r"^(\d+)([-+])$", r"\2\1", text))  # chemists write 2-
    except ValueError:
        return Statement(quantity, None, source)
    return Statement(quantity, round(value) if abs(value - round(value)) < 1e-3 else None, source)


def leading_pair(comment: str, where: str) -> Pair | None:
    match = _PAIR.fullmatch(comment)
    if not match:
        return None
    charge, rest = int(match[1]), match[3] or ""
    if re.match(r"[-+.\d]", rest) and charge >= 0:  # a row of numbers
        return None
    in_prose = bool(rest) and match[1][0] not in "+-0" and not _FORMULA.fullmatch(rest)
    return Pair(charge, int(match[2]), f"{shorten(comment)} in {where}", in_prose)


# ASE's arrays for each atom. Those that a calculator left count only without the initial ones.
ATOM_ARRAYS: dict[Quantity, tuple[str, ...]] = {
    "charge": ("initial_charges", "charges", "charge"),
    "unpaired": ("initial_magmoms", "magmoms"),
}


def from_atom_arrays(arrays: Mapping[str, Array]) -> tuple[Statement, ...]:
    """The rounded sums. A sum of zero is ASE's default, and so states nothing."""
    statements = []
    for quantity, names in ATOM_ARRAYS.items():
        if name := next((name for name in names if name in arrays), None):
            sums = np.atleast_1d(np.sum(arrays[name], axis=0))
            total = float(sums[0] if len(sums) == 1 else np.linalg.norm(sums))
            value = round(total) if np.isfinite(total) else None
            if value != 0:
                statements.append(Statement(quantity, value, f"the sum of {name}, {total:.6g}"))
    return tuple(statements)
