"""The points of a scan: `frames`, `u=1,2,4`, or `bond=1.4:2.2:5 bohr` for first:last:count."""

import math
import re
from dataclasses import dataclass

import numpy as np

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.job import values
from brpa_mpi.job.keys import Settings

MOST_POINTS = 10_000
_SCANNABLE = (
    *("bond", "alternation", "size", "u", "t", "t2", "v", "v_range", "disorder", "seed", "slope"),
    *("charge", "spin", "frame", "tol", "kmesh", "electrons", "rs", "cutoff"),
)
_SCAN = re.compile(r"([\w-]+)\s*=\s*(.*[\d.])\s*([^\d\s:,]*)")


@dataclass(frozen=True)
class Scan:
    key: str
    values: list[float]
    unit: str = ""
    meshes: tuple[str, ...] = ()  # such as 3x3x1, where the values count their points

    @property
    def texts(self) -> list[str]:
        """Each value as a job file would give it."""
        return list(self.meshes) or [f"{value:.12g} {self.unit}".strip() for value in self.values]

    @property
    def column(self) -> str:
        return f"{self.key} ({self.unit})" if self.unit else self.key


def scan_points(settings: Settings) -> Scan:
    text = settings["scan"]
    if text.lower() == "frames":
        if "input" not in settings:
            raise InputError("a scan over frames needs a geometry file")
        return Scan("frame", list(range(1, len(read_frames(settings["input"])) + 1)))
    match = _SCAN.fullmatch(text)
    if not match:
        raise InputError(f"scan {text!r} is not frames, KEY=A,B,C or KEY=FIRST:LAST:COUNT")
    key = match[1].lower().replace("-", "_")
    if key not in _SCANNABLE:
        raise unknown_choice("key to scan", key, _SCANNABLE)
    try:
        if key == "kmesh" and "x" in match[2].lower():
            meshes = tuple(mesh.strip() for mesh in match[2].split(","))
            points = [math.prod(values.several(values.whole)(mesh)) for mesh in meshes]
            return Scan(key, points, match[3], meshes)
        if ":" not in match[2]:
            return Scan(key, values.several(values.real)(match[2]), match[3])
        if match[2].count(":") != 2:
            raise ValueError("a range is FIRST:LAST:COUNT")
        first, last, count = match[2].split(":")
        if not 1 <= values.whole(count) <= MOST_POINTS:
            raise ValueError(f"the count must be from 1 to {MOST_POINTS}")
        spaced = np.linspace(values.real(first), values.real(last), values.whole(count))
        return Scan(key, [float(f"{point:.12g}") for point in spaced], match[3])
    except ValueError as error:
        raise InputError(f"scan {text!r}: {error}") from None
