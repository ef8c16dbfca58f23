"""The CSV table of a scan. The first column is the scanned value."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import at_line, read_text
from brpa_mpi.store.output import check_writable, write_text

NUMBERS = ("e_tot", "e_hf", "e_corr", "e_direct", "e_exchange", "gap", "spin_squared", "cycles")
COLUMNS = (*NUMBERS, "method", "file", "status")
_OPTIONAL = ("e_singles", "e_interaction")  # further numbers, last in a scan that has them


def claim(path: Path, column: str, overwrite: bool) -> None:
    """Refuse to replace any file but a table of the same kind of scan."""
    check_writable(path)
    if overwrite or not path.exists() or not path.stat().st_size:
        return
    header = read_text(path, 1e8).split("\n")[0].split(",")
    if header[0] != column or not _is_ours(header):
        raise InputError(
            f"{path} is not the table of this scan. Choose another output, or replace it "
            "with --overwrite"
        )


def write(path: Path, column: str, rows: Sequence[Mapping[str, Any]]) -> None:
    used = [name for name in _OPTIONAL if any(row.get(name) for row in rows)]

    def write_rows(file: TextIO) -> None:
        writer = csv.DictWriter(file, [column, *COLUMNS, *used], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)

    write_text(path, write_rows)


def _is_ours(header: list[str]) -> bool:
    return [name for name in header[1:] if name not in _OPTIONAL] == list(COLUMNS)


def read(path: Path) -> tuple[str, str, dict[str, Array]]:
    """The scanned column's name, the method, and the numbers, with NaN for a failed point."""
    header, *rows = (row for row in csv.reader(io.StringIO(read_text(path, 1e8))) if row)
    if not _is_ours(header):
        raise InputError(f"{path} is not the table of a scan, as brpa run writes it")
    names = [header[0], *(name for name in header[1:] if name in NUMBERS + _OPTIONAL)]
    numbers, methods = [], set()
    for line, row in enumerate(rows, 2):
        try:
            if len(row) != len(header):
                raise ValueError(f"{len(row)} columns, but the header has {len(header)}")
            numbers.append([float(cell or "nan") for cell in (row[header.index(x)] for x in names)])
        except ValueError as error:
            raise at_line(path, line, error) from None
        methods.add(row[header.index("method")])
    if not methods - {""}:
        raise InputError(f"{path} has no converged point")
    return header[0], max(methods), dict(zip(names, np.array(numbers).T, strict=True))
