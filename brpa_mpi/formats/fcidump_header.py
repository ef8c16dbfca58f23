"""The Fortran namelist that opens an FCIDUMP file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import at_line, decode, number, read_bytes, shorten
from brpa_mpi.models.geometry import MOST_SITES

_START = re.compile(r"(?:\s*[#!].*\n)*\s*[&$]\s*FCI(?:DUMP)?\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/|^\s*[&$]\s*$", re.I | re.M)
_KEY = re.compile(r"([a-z]\w*)\s*(?:\([\d:\s]*\))?\s*=", re.I)
_TRUE = re.compile(r"\.?t|0*[1-9]", re.I)
_OFF = re.compile(r"\.?f(alse)?\.?|(\s*(\d+\*)?0+(\.0*)?(?!\S))*", re.I)

_USED = {"NORB", "NELEC", "MS2", "UHF", "IUHF", "ISYM", "ECORE", "SYMLZ", "KSYM", "KMOD"}
# Labels of the orbitals and of the layout, which say nothing that the integrals do not.
_LABELS = {"ORBSYM", "PNTGRP", "SYML", "PAIR", "NPROP", "PROPBITLEN", "IGENERAL", "ITGENERAL"}
# Choices for the writer's own solver. They leave H as it is, and the log names them.
_SOLVER = {"OCC", "CLOSED", "NSTATE", "NROOT", "NROOTS", "TOL", "MAXIT", "METHOD"}
_REFUSED = {
    ("TREL", "REL"): "relativistic integrals ({}) are not supported",
    ("COMPLEX", "ICMPLX", "TCOMPLEX"): "complex integrals ({}) are not supported",
    ("ST", "III"): "similarity-transformed (non-Hermitian) integrals ({}) are not supported",
    ("NMODE", "NMODAL"): "vibrational modes ({}) are not supported",
    ("FROZEN", "NFROZEN", "CORE", "NCORE"): (
        "{} does not say whether its orbitals are still in the file; delete the key, and "
        "freeze them with --frozen if they are"
    ),
}
_UNKNOWN = "the key {} is unknown; delete it if it changes neither the Hamiltonian nor the state"


@dataclass(frozen=True)
class Momenta:
    """The linear or angular momentum of each orbital."""

    key: str
    values: Array
    period: int  # 0 if there is none

    def conserved(self, indices: Array) -> Array:
        """For each row p, q, r, s, whether (pq|rs) conserves the momentum."""
        change = self.values[indices] @ np.array([1, -1, 1, -1])
        return np.equal(change % self.period if self.period else change, 0)


@dataclass(frozen=True)
class Header:
    orbitals: int
    electrons: int
    spin: int | None  # 2S
    unrestricted: bool | None  # None if the header does not say
    momenta: Momenta | None
    core_energy: float
    notes: tuple[str, ...]
    body_start: int  # in characters


def is_fcidump(path: Path) -> bool:
    return bool(_START.match(decode(read_bytes(path, 8192), errors="replace")))


def read_header(path: Path, text: str, own_state: bool = True) -> Header:
    """Without `own_state`, the user has chosen another charge or spin than the file's."""
    keys = _Namelist(path, text)
    for name, value in keys.values.items():
        if name not in _USED | _LABELS | _SOLVER and not _OFF.fullmatch(value):
            cause = next((cause for names, cause in _REFUSED.items() if name in names), _UNKNOWN)
            raise keys.error(name, cause.format(name))
    orbitals = keys.integer("NORB", 1, MOST_SITES)
    electrons = keys.integer("NELEC", 0, 2 * orbitals)
    spin = keys.integer("MS2", -electrons, electrons) if "MS2" in keys.values else None
    marks = [bool(_TRUE.match(keys.values[key])) for key in ("UHF", "IUHF") if key in keys.values]
    unrestricted = any(marks) if marks else None

    unimposed = [name for name in keys.values if name in _SOLVER]
    if own_state and max(keys.integers("ISYM"), default=0) > 1:
        if not (spin or electrons % 2 or unrestricted):
            raise keys.error(
                "ISYM",
                "ISYM asks for a state that is not totally symmetric, which no closed shell is; "
                "choose an open shell with --spin, or the closed shell with --spin 0",
            )
        unimposed.insert(0, "ISYM")
    notes = [f"{', '.join(unimposed)} not imposed; Hartree-Fock finds the occupation"]
    return Header(
        orbitals,
        electrons,
        spin,
        unrestricted,
        _momenta(keys, orbitals),
        keys.real("ECORE"),
        tuple(notes if unimposed else ()),
        keys.end,
    )


def _momenta(keys: "_Namelist", orbitals: int) -> Momenta | None:
    for name in ("SYMLZ", "KSYM"):
        values = np.array(keys.integers(name))
        if len(values) == orbitals and np.ptp(values):
            return Momenta(name, values, max(keys.integers("KMOD"), default=0))
    return None


class _Namelist:
    """The text of each key's value."""

    def __init__(self, path: Path, text: str) -> None:
        start = _START.match(text)
        if not start:
            raise at_line(path, 1, "an FCIDUMP file starts with &FCI")
        # Blank out comments, which may hold a slash, and keep every offset.
        head = re.sub("[!#].*", lambda found: " " * len(found[0]), text[: start.end() + 1_000_000])
        end = _END.search(head, start.end())
        if not end:
            raise InputError(f"{path}: the FCIDUMP header has no end (/ or &END)")
        self.path, self.end = path, end.end()
        self.values: dict[str, str] = {}
        self._lines: dict[str, int] = {}
        keys = list(_KEY.finditer(head, start.end(), end.start()))
        for key, stop in zip(keys, [*(key.start() for key in keys[1:]), end.start()], strict=False):
            name = key[1].upper()
            value = re.sub(r"^1\*", "", head[key.end() : stop].replace(",", " ").strip())
            self._lines[name] = head.count("\n", 0, key.start()) + 1
            if "(" in key[0]:  # one more element of an array
                value = f"{self.values.get(name, '')} {value}".strip()
            elif name in _USED and self.values.get(name, value) != value:
                raise self.error(name, f"{name} is given twice, with different values")
            self.values[name] = value

    def error(self, name: str, cause: object) -> InputError:
        return at_line(self.path, self._lines.get(name, 1), cause)

    def integer(self, name: str, least: int, most: int) -> int:
        if name not in self.values:
            raise self.error(name, f"the FCIDUMP header lacks {name}")
        value = self.values[name]
        if not re.fullmatch(r"[+-]?\d{1,20}", value) or not least <= int(value) <= most:
            cause = f"{name} must be a whole number from {least} to {most}: {shorten(value)}"
            raise self.error(name, cause)
        return int(value)

    def integers(self, name: str) -> list[int]:
        """A list, in which 3*1 stands for 1, 1, 1."""
        found = []
        for field in self.values.get(name, "").split():
            if not (match := re.fullmatch(r"(?:(\d{1,5})\*)?([+-]?\d{1,18})", field)):
                raise self.error(name, f"{name} must hold whole numbers: {shorten(field)}")
            found += [int(match[2])] * int(match[1] or 1)
        return found

    def real(self, name: str) -> float:
        try:
            return number(self.values.get(name, "0"))
        except ValueError as error:
            raise self.error(name, f"{name}: {error}") from None
