"""Values of settings, from a job file or a flag alike. Each parser raises ValueError."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from brpa_mpi.errors import unknown_choice
from brpa_mpi.formats.text import number, shorten
from brpa_mpi.parallel.resources import clock_seconds
from brpa_mpi.units import ANGSTROM, ENERGIES, LENGTHS

_WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:[edED][-+]?\d+)?)\s*([^\d\s].*)?")
_BYTES = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "b": 1.0}
_BYTES |= {f"{prefix}b": _BYTES[prefix] for prefix in "kmgt"}
_BYTES |= {f"{prefix}ib": 1024.0 ** (power + 1) for power, prefix in enumerate("kmgt")}
_SECONDS = {"s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SLOPES = {f"{e}/{x}": ENERGIES[e] / LENGTHS[x] for e in ("ev", "ha", "hartree") for x in LENGTHS}


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"expected text, not {value!r}")
    return value.strip()


def name(value: Any) -> str:
    return text(value).lower()


def real(value: Any) -> float:
    return number(str(value).strip())


def whole(value: Any) -> int:
    parsed = real(value)
    if parsed != round(parsed) or abs(parsed) > 1e15:
        raise ValueError(f"{value!r} is not a whole number of a usable size")
    return int(parsed)


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no"):
        raise ValueError(f"expected true or false, not {value!r}")
    return word in ("true", "yes")


def several(parse: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    """A list, one value, or text such as `4,6` or `4x6`."""

    def parse_all(value: Any) -> list[Any]:
        if isinstance(value, str):
            value = [item for item in re.split(r"[,xX\s\[\]]+", value) if item]
        return [parse(item) for item in (value if isinstance(value, list | tuple) else [value])]

    return parse_all


def is_element(word: str) -> bool:
    from ase.data import atomic_numbers

    return bool(atomic_numbers.get(word.strip().capitalize()))


def basis(value: Any) -> str | dict[str, str]:
    """A name, a table by element, or a list of names and `ELEMENT=NAME`, where the last wins."""
    entries = list(value.items()) if isinstance(value, dict) else []
    for item in [] if entries else value if isinstance(value, list | tuple) else [value]:
        element, _, given = text(item).rpartition("=")
        entries.append((element or "default", given))
    names = {}
    for key, given in entries:
        if name(key) != "default" and not is_element(key):
            raise ValueError(f"{shorten(key)} is neither an element nor default")
        names[key.strip().capitalize() if is_element(key) else "default"] = name(given)
    if not names:
        raise ValueError("expected the name of a basis")
    return names["default"] if set(names) == {"default"} else names


def frozen(value: Any) -> int | list[int] | str:
    """A count, "core", or a list: `0,` is the list of orbital 0 alone."""
    if str(value).strip().lower() == "core":
        return "core"
    is_list = isinstance(value, list | tuple) or (
        isinstance(value, str) and re.search(r"[,\[]", value)
    )
    return several(whole)(value) if is_list else whole(value)


def quantity(units: Mapping[str, float], bare: float) -> Callable[[Any], float]:
    """A number with one of `units`, or without one in units of `bare`."""

    def parse(value: Any) -> float:
        match = _WITH_UNIT.fullmatch(str(value).strip())
        if not match:
            return real(value)
        unit = (match[2] or "").lower().replace(" ", "")
        if unit and unit not in units and unit.removesuffix("s") not in units:
            raise unknown_choice("unit", unit, units)
        return number(match[1]) * (units.get(unit) or units.get(unit.removesuffix("s"), bare))

    return parse


length = quantity(LENGTHS, ANGSTROM)
radius = quantity(LENGTHS, 1.0)  # rs, which the field always gives in bohr
energy = quantity(ENERGIES, 1.0)
slope = quantity(_SLOPES, 1 / ANGSTROM)


def _positive(value: float, given: Any) -> float:
    if value <= 0:
        raise ValueError(f"{shorten(str(given))} must be positive")
    return value


def memory(value: Any) -> float:
    """Bytes. A bare number is in MB, as in PySCF and Slurm."""
    return _positive(quantity(_BYTES, 1e6)(value), value)


def duration(value: Any) -> float:
    """Seconds, from `90`, `30m` or Slurm's `[days-][hours:]minutes:seconds`."""
    seconds = clock_seconds(str(value).strip())
    return _positive(quantity(_SECONDS, 1.0)(value) if seconds is None else seconds, value)
