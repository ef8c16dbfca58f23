"""From a job's settings to a Hamiltonian that a file holds: an FCIDUMP, or matrices."""

import hashlib
import logging

from brpa_mpi.arrays import Array
from brpa_mpi.formats.matrices import read_matrices
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.job.keys import Settings
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import digest


def from_integrals(
    kind: str, settings: Settings, options: Options, defining: Settings
) -> tuple[Hamiltonian, Array | None, str]:
    path, charge, spin = settings["input"], settings.get("charge", 0), settings.get("spin")
    if kind == "matrix":
        grid, positions = read_matrices(path, charge, spin)
        return grid, positions, grid.fingerprint()
    from brpa_mpi.formats.fcidump import interpret_fcidump

    reading = interpret_fcidump(path, options.tol, charge, spin)
    for note in reading.notes:
        logging.getLogger("brpa_mpi").info(note)
    with path.open("rb") as file:
        content = hashlib.file_digest(file, "sha256").hexdigest()
    # A result stored from the same bytes without these conversions is of another Hamiltonian.
    return reading.hamiltonian, None, digest([defining, content, *reading.conversions])
