"""The limit of a scan over meshes or cutoffs.

The error of a mesh falls as one over its points, and that of plane waves as one over their number.
The line through the two largest sizes gives the limit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from brpa_mpi.result import Result

COUNTED = {"kmesh": "k-points", "cutoff": "plane waves"}
_ENERGIES = ("e_hf", "e_direct", "e_exchange", "e_corr", "e_tot")


def size_of(key: str, result: Result) -> int:
    """How many of the `COUNTED` things a result has."""
    return result.mo_energy.shape[1 if key == "kmesh" else -1]


def extrapolated_limit(rows: Mapping[int, Mapping[str, Any]]) -> dict[str, Any] | None:
    """From the energies at each size. None without two sizes."""
    if len(rows) < 2:
        return None
    sizes: Sequence[int] = sorted(rows)[-2:]
    small, large = sizes
    limit = {
        x: (large * rows[large][x] - small * rows[small][x]) / (large - small) for x in _ENERGIES
    }
    return limit | {"sizes": sizes}


def describe_limit(key: str, limit: Mapping[str, Any]) -> str:
    small, large = limit["sizes"]
    head = (
        f"extrapolated from {small} and {large} {COUNTED[key]}: "
        f"E(limit) = ({large} E({large}) - {small} E({small})) / {large - small}"
    )
    return "\n".join([head, *(f"{name:<15} {limit[name]:17.10f}" for name in _ENERGIES)])
