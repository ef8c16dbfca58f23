"""The Fortran namelist that opens an FCIDUMP file."""

import re
from dataclasses import dataclass
from pathlib import Path

from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import at_line, decode, read_bytes, shorten
from brpa_mpi.models.geometry import MOST_SITES

_START = re.compile(r"(?:\s*[#!].*\n)*\s*[&$]\s*FCI(?:DUMP)?\b", re.I)
_END = re.compile(r"[&$]\s*END\b|/|^\s*[&$]\s*$", re.I | re.M)
_KEY = re.compile(r"([a-z]\w*)\s*(?:\([\d:\s]*\))?\s*=", re.I)
_REFUSED = {
    "TREL": "relativistic",
    "REL": "relativistic",
    "COMPLEX": "complex",
    "ICMPLX": "complex",
    "TCOMPLEX": "complex",
    "ST": "similarity-transformed (non-Hermitian)",
}


@dataclass(frozen=True)
class Header:
    orbitals: int
    electrons: int
    spin: int | None  # 2S
    spin_blocked: bool
    body_start: int  # in characters


def is_fcidump(path: Path) -> bool:
    return bool(_START.match(decode(read_bytes(path, 8192), errors="replace")))


def read_header(path: Path, text: str) -> Header:
    start = _START.match(text)
    if not start:
        raise at_line(path, 1, "an FCIDUMP file starts with &FCI")
    # Blank out comments, which may hold a slash, and keep every offset.
    head = re.sub("!.*", lambda comment: " " * len(comment[0]), text[: start.end() + 1_000_000])
    end = _END.search(head, start.end())
    if not end:
        raise InputError(f"{path}: the FCIDUMP header has no end (/ or &END)")
    keys = list(_KEY.finditer(head, start.end(), end.start()))
    values, lines = {}, {}
    for key, stop in zip(keys, [*(key.start() for key in keys[1:]), end.start()], strict=False):
        name = key[1].upper()
        values[name] = re.sub(r"^1\*", "", head[key.end() : stop].replace(",", " ").strip())
        lines[name] = head.count("\n", 0, key.start()) + 1

    def integer(name: str, least: int, most: int) -> int:
        if name not in values:
            raise at_line(path, 1, f"the FCIDUMP header lacks {name}")
        if (
            not re.fullmatch(r"[+-]?\d{1,20}", values[name])
            or not least <= int(values[name]) <= most
        ):
            cause = f"{name} must be a whole number from {least} to {most}: {shorten(values[name])}"
            raise at_line(path, lines[name], cause)
        return int(values[name])

    def flag(name: str) -> bool:
        return bool(re.match(r"\.?t|0*[1-9]", values.get(name, ""), re.I))

    for name, kind in _REFUSED.items():
        if flag(name):
            raise at_line(path, lines[name], f"{kind} integrals ({name}) are not supported")
    orbitals = integer("NORB", 1, MOST_SITES)
    electrons = integer("NELEC", 0, 2 * orbitals)
    spin = integer("MS2", -electrons, electrons) if "MS2" in values else None
    return Header(orbitals, electrons, spin, flag("IUHF") or flag("UHF"), end.end())
