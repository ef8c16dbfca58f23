"""The CSV table of a scan. The first column is the scanned value."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, StorageError
from brpa_mpi.formats.text import at_line, read_text
from brpa_mpi.store.hdf5 import scratch_name
from brpa_mpi.store.output import check_writable

NUMBERS = ("e_tot", "e_hf", "e_corr", "e_direct", "e_exchange", "gap", "spin_squared", "cycles")
COLUMNS = (*NUMBERS, "method", "file", "status")


def claim(path: Path, column: str, overwrite: bool) -> None:
    """Refuse to replace any file but a table of the same kind of scan."""
    check_writable(path)
    if overwrite or not path.exists() or not path.stat().st_size:
        return
    if read_text(path, 1e8).split("\n")[0].split(",") != [column, *COLUMNS]:
        raise InputError(
            f"{path} is not the table of this scan. Choose another output, or replace it "
            "with --overwrite"
        )


def write(path: Path, column: str, rows: Sequence[Mapping[str, Any]]) -> None:
    scratch = scratch_name(path)
    try:
        with scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, [column, *COLUMNS], extrasaction="ignore")
            writer.writeheader()
            writer.writerows(rows)
        scratch.replace(path)
    except OSError as error:
        scratch.unlink(missing_ok=True)
        raise StorageError(f"{path} could not be written: {error.strerror}") from None


def read(path: Path) -> tuple[str, str, dict[str, Array]]:
    """The scanned column's name, the method, and the numbers, with NaN for a failed point."""
    header, *rows = (row for row in csv.reader(io.StringIO(read_text(path, 1e8))) if row)
    if header[1:] != list(COLUMNS):
        raise InputError(f"{path} is not the table of a scan, as brpa run writes it")
    numbers, methods = [], set()
    for line, row in enumerate(rows, 2):
        try:
            if len(row) != len(header):
                raise ValueError(f"{len(row)} columns, but the header has {len(header)}")
            numbers.append([float(cell or "nan") for cell in row[: 1 + len(NUMBERS)]])
        except ValueError as error:
            raise at_line(path, line, error) from None
        methods.add(row[header.index("method")])
    if not methods - {""}:
        raise InputError(f"{path} has no converged point")
    return header[0], max(methods), dict(zip(header, np.array(numbers).T, strict=False))
