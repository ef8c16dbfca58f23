"""A calculation as the session and the store see it, and the identity that its file keeps."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.setup import Setup


@dataclass(frozen=True)
class Problem:
    """All that `session.calculate` needs."""

    setup: Setup
    start: Start = field(default_factory=Start)
    settings: dict[str, Any] = field(default_factory=dict)
    # A digest of what defines the system. Built Hamiltonians differ between machines by
    # rounding, so a job uses its parsed input. By default it is that of the Hamiltonian.
    system: str | None = None
    positions: Array | None = None  # bohr
    symbols: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # lines for the opening of the log, on how the input was read

    def identity(self) -> str:
        """Equal for runs that may share a file. Stored files depend on it: never change it."""
        options = asdict(self.setup.options)
        defining = [options[key] for key in ("method", "algorithm", "tol", "frozen", "verify")]
        system = self.system or self.setup.hamiltonian.fingerprint()
        later = ["singles"] * options["singles"]  # what format 1 lacked counts only if it is set
        return digest([system, *defining, self.setup.breaks_symmetry, *later])


def digest(parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(array: Array) -> str:
    return hashlib.sha256((np.asarray(array, dtype=float) + 0.0).tobytes()).hexdigest()  # no -0.0
