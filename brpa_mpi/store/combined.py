"""The output of a job in several parts. Each part has a file of its own, and this one sums up.

Call these functions on one rank.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Result
from brpa_mpi.store import hdf5
from brpa_mpi.store.output import OVERWRITE_ADVICE, check_writable, has_content
from brpa_mpi.store.record import read_record, to_tree


def claim(path: Path, identity: str, source: Path | None, overwrite: bool) -> None:
    """Refuse to replace any file but this job's own. `source` is the input file."""
    if has_content(path, source) and not overwrite:
        try:
            if read_record(path, inputs=False).identity != identity:
                raise InputError(f"{path} comes from a different input")
        except InputError as error:
            raise InputError(f"{error}. {OVERWRITE_ADVICE}") from None
    check_writable(path)


def write(
    path: Path, first_part: Path, identity: str, settings: dict[str, Any], result: Result
) -> None:
    """The system and the orbitals are those in the file of the `first_part`."""
    record = read_record(first_part)
    record = replace(record, identity=identity, settings=record.settings | settings, result=result)
    hdf5.write_tree(Path(os.path.realpath(path)), to_tree(record), Team(), by_slabs=False)
