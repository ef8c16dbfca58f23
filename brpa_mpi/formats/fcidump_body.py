"""The lines `value i j k l` of an FCIDUMP file, and the matrices that they fill."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import at_line, number, shorten

# Equivalent integrals may differ by rounding, relative to the largest.
AGREEMENT = 1e-7


@dataclass(frozen=True)
class Entries:
    """Integrals of one kind, h[p, q] or (pq|rs), as the file lists them."""

    values: Array
    indices: Array  # [entry, 2 or 4], from 0
    records: Array  # each entry's place among the lines of the body
    error_at: Callable[[int, str], InputError]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def largest(self) -> float:
        return float(np.abs(self.values).max(initial=0))

    def where(self, chosen: Array) -> "Entries":
        return Entries(
            self.values[chosen], self.indices[chosen], self.records[chosen], self.error_at
        )

    def nonzero(self) -> "Entries":
        return self.where(self.values != 0)

    def renumbered(self, numbers: Array) -> "Entries":
        return replace(self, indices=numbers[self.indices])

    def error(self, entry: int | np.integer, cause: str) -> InputError:
        return self.error_at(self.records[entry], cause)

    def densities_only(self) -> bool:
        """Whether every non-zero integral has the form (pp|qq)."""
        indices = self.nonzero().indices
        return np.array_equal(indices[:, 0::2], indices[:, 1::2])

    def keys(self, size: int, real: bool) -> Array:
        """Numbers that are equal for equivalent integrals (pq|rs), of real or complex orbitals."""

        def joined(first: Array, second: Array, base: int) -> Array:
            return np.maximum(first, second) * base + np.minimum(first, second)

        p, q, r, s = self.indices.T
        if real:
            return joined(joined(p, q, size), joined(r, s, size), size**2)
        direct = joined(p * size + q, r * size + s, size**2)
        return np.maximum(direct, joined(q * size + p, s * size + r, size**2))

    def matrix(self, rows: Array, columns: Array, size: int, symmetric: bool = True) -> Array:
        """Equivalent entries may be repeated, and must then agree."""
        matrix = np.zeros((size, size))
        if symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        matrix[rows, columns] = self.values
        self.check_repeats(matrix[rows, columns])
        if symmetric:
            matrix[columns, rows] = matrix[rows, columns]
        return matrix

    def check_repeats(self, kept: Array) -> None:
        """`kept` has, for each entry, the value that stands for all its equivalents."""
        conflicts = np.abs(kept - self.values) > AGREEMENT * self.largest
        if conflicts.any():
            raise self.error(
                conflicts.argmax(),
                "another line gives an equivalent integral another value; non-Hermitian "
                "integrals, and integrals in physicists' order, are not supported",
            )


class Body:
    """All lines after the header. Indices may run up to `most`."""

    def __init__(self, path: Path, text: str, start: int, most: int) -> None:
        self.path, self._text = path, text[start:]
        self._first_line = text.count("\n", 0, start) + 1
        table = self._fast_table()
        table = self._checked_table() if table is None else table
        self.values, indices = table[:, 0], table[:, 1:]
        bad = ((indices < 0) | (indices > most) | (indices % 1 != 0)).any(axis=1)
        if bad.any():
            raise self.error(bad.argmax(), "indices must be whole numbers from 0 to NORB")
        self.indices = indices.astype(np.int64) - 1
        # By the indices in use: 4 for (ij|kl), 2 for h, 1 for an orbital energy, 0 for a constant.
        self.kind = (indices > 0).sum(axis=1)
        pattern = (indices > 0) @ np.array([8, 4, 2, 1])
        bad = ~np.isin(pattern, (0b1111, 0b1100, 0b0011, 0b1000, 0))
        if bad.any():
            raise self.error(bad.argmax(), "these zero and non-zero indices name no integral")

    def _fast_table(self) -> Array | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = io.StringIO(self._text.replace("D", "E").replace("d", "e"))
                table = np.loadtxt(source, ndmin=2, comments=None)
        except ValueError:
            return None
        return table if table.shape[1] == 5 and np.isfinite(table).all() else None

    def _records(self) -> list[tuple[int, str]]:
        lines = (re.split("[#!]", line)[0] for line in self._text.split("\n"))
        return [pair for pair in enumerate(lines, self._first_line) if pair[1].strip(" \t,")]

    def _checked_table(self) -> Array:
        rows = []
        for line, content in self._records():
            fields = content.replace(",", " ").split()
            try:
                if "(" in content:
                    raise ValueError("complex integrals are not supported")
                if len(fields) != 5:
                    hint = "; complex integrals and decimal commas are not supported"
                    raise ValueError(
                        f"expected a value and four indices: {shorten(content)}"
                        + hint * (len(fields) == 6)
                    )
                rows.append([number(field) for field in fields])
            except ValueError as error:
                raise at_line(self.path, line, error) from None
        if not rows:
            raise InputError(f"{self.path}: no integrals follow the header")
        return np.array(rows)

    def error(self, record: int | np.integer, cause: str) -> InputError:
        return at_line(self.path, self._records()[record][0], cause)

    def one_electron(self, within: Array | bool = True) -> Entries:
        records = np.flatnonzero(within & (self.kind == 2))
        if not records.size:
            raise InputError(f"{self.path}: one-electron integrals are missing; is it cut short?")
        return Entries(
            self.values[records], np.sort(self.indices[records])[:, 2:], records, self.error
        )

    def two_electron(self, within: Array | bool = True) -> Entries:
        records = np.flatnonzero(within & (self.kind == 4))
        return Entries(self.values[records], self.indices[records], records, self.error)

    def core_energy(self) -> float:
        given = np.flatnonzero((self.kind == 0) & (self.values != 0))
        if len(set(self.values[given])) > 1:
            raise self.error(given[-1], "a second, different core energy")
        return float(self.values[given[0]]) if given.size else 0.0
