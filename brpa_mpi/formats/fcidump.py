"""FCIDUMP files: lines of `value i j k l`, with (ij|kl) in chemists' order."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.fcidump_header import read_header
from brpa_mpi.formats.text import at_line, number, read_text, shorten
from brpa_mpi.hamiltonian.base import Hamiltonian, electron_counts
from brpa_mpi.hamiltonian.factorised import (
    FactorisedHamiltonian,
    decompose,
    integral_threshold,
    pair_index,
    unpack,
)
from brpa_mpi.hamiltonian.grid import GridHamiltonian

_MOST_BYTES = 4e9
MOST_PAIRS = 20_100  # 200 orbitals; the matrix of all integrals is then 3.2 GB
# Equivalent integrals may differ by rounding, relative to the largest.
_AGREEMENT = 1e-7


def read_fcidump(path: Path, tol: float, charge: int = 0, spin: int | None = None) -> Hamiltonian:
    """`charge` and `spin` change the file's electrons. `tol` sets the factorisation's accuracy."""
    text = read_text(path, _MOST_BYTES)
    header = read_header(path, text)
    size = header.orbitals
    try:
        file_spin = None if charge else header.spin
        nelec = electron_counts(header.electrons - charge, file_spin if spin is None else spin)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    body = _Body(path, text[header.body_start :], text.count("\n", 0, header.body_start) + 1, size)
    threshold = integral_threshold(tol, sum(nelec))
    if header.spin_blocked:
        return _spin_blocked(body, nelec, threshold)

    constants = np.flatnonzero(body.kind == 0)
    if (constants < np.flatnonzero(body.kind == 4).max(initial=0)).sum() > 1:
        raise body.error(constants[0], "blocks are separated as for two spins, but IUHF is not 1")
    everything = np.ones(len(body.values), dtype=bool)
    h, e0 = body.one_electron(everything), body.constant(constants)
    chosen = (body.kind == 4) & (body.values != 0)
    p, q, r, s = body.indices[chosen].T
    if np.array_equal(p, q) and np.array_equal(r, s):
        return GridHamiltonian(h, body.matrix(chosen, p, r, size), nelec, e0)
    rows, signs = decompose(body.two_electron(everything), threshold)
    return FactorisedHamiltonian(h, unpack(rows, size), nelec, e0, signs)


def _spin_blocked(body: "_Body", nelec: tuple[int, int], threshold: float) -> Hamiltonian:
    """Lines of zeros end the blocks: up-up, down-down, up-down, h up and h down."""
    block = np.cumsum(body.kind == 0)
    expected = np.select([block < 3, block < 5], [4, 2], 0)
    misplaced = np.flatnonzero((body.kind >= 2) & (body.kind != expected))
    if misplaced.size or block[-1] < 4:
        raise body.error(
            misplaced[0] if misplaced.size else len(block) - 1,
            "a file with IUHF or UHF set must hold five blocks, each ended by a line of zeros; "
            "files indexed by spin orbitals are not supported",
        )
    if body.size * (body.size + 1) > MOST_PAIRS:
        raise InputError(f"{body.path}: a spin-blocked FCIDUMP may have up to 141 orbitals")
    up, down = body.two_electron(block == 0), body.two_electron(block == 1)
    mixed = body.two_electron(block == 2, symmetric=False)
    rows, signs = decompose(np.block([[up, mixed], [mixed.T, down]]), threshold)
    b = [unpack(half, body.size) for half in np.hsplit(rows, 2)]
    h = [body.one_electron(block == 3), body.one_electron(block == 4)]
    return FactorisedHamiltonian(h, b, nelec, body.constant(np.flatnonzero(body.kind == 0)), signs)


@dataclass
class _Body:
    path: Path
    text: str
    first_line: int
    size: int

    def __post_init__(self) -> None:
        table = self._fast_table()
        table = self._checked_table() if table is None else table
        self.values, indices = table[:, 0], table[:, 1:]
        bad = ((indices < 0) | (indices > self.size) | (indices % 1 != 0)).any(axis=1)
        if bad.any():
            raise self.error(bad.argmax(), f"indices must be whole numbers from 0 to {self.size}")
        self.indices = indices.astype(np.int64) - 1
        # By the indices in use: 4 for (ij|kl), 2 for h, 1 for an orbital energy, 0 for a constant.
        pattern = (indices > 0) @ np.array([8, 4, 2, 1])
        self.kind = (indices > 0).sum(axis=1)
        bad = ~np.isin(pattern, (0b1111, 0b1100, 0b0011, 0b1000, 0))
        if bad.any():
            raise self.error(bad.argmax(), "these zero and non-zero indices name no integral")

    def _fast_table(self) -> Array | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = io.StringIO(self.text.replace("D", "E").replace("d", "e"))
                table = np.loadtxt(source, ndmin=2, comments=None)
        except ValueError:
            return None
        return table if table.shape[1] == 5 and np.isfinite(table).all() else None

    def _records(self) -> list[tuple[int, str]]:
        lines = (re.split("[#!]", line)[0] for line in self.text.split("\n"))
        return [pair for pair in enumerate(lines, self.first_line) if pair[1].strip(" \t,")]

    def _checked_table(self) -> Array:
        rows = []
        for line, content in self._records():
            fields = content.replace(",", " ").split()
            try:
                if "(" in content:
                    raise ValueError("complex integrals are not supported")
                if len(fields) != 5:
                    hint = "; complex integrals are not supported" if len(fields) == 6 else ""
                    raise ValueError(f"expected a value and four indices: {shorten(content)}{hint}")
                rows.append([number(field) for field in fields])
            except ValueError as error:
                raise at_line(self.path, line, error) from None
        if not rows:
            raise InputError(f"{self.path}: no integrals follow the header")
        return np.array(rows)

    def error(self, record: int | np.integer, cause: str) -> InputError:
        return at_line(self.path, self._records()[record][0], cause)

    def matrix(
        self, chosen: Array, rows: Array, columns: Array, size: int, symmetric: bool = True
    ) -> Array:
        """Equivalent entries may be repeated, and must then agree."""
        values, matrix = self.values[chosen], np.zeros((size, size))
        if symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        matrix[rows, columns] = values
        conflicts = np.abs(matrix[rows, columns] - values) > _AGREEMENT * np.abs(values).max(
            initial=0
        )
        if conflicts.any():
            raise self.error(
                np.flatnonzero(chosen)[conflicts.argmax()],
                "a later line gives an equivalent integral another value; complex orbitals, "
                "and integrals in physicists' order, are not supported",
            )
        if symmetric:
            matrix[columns, rows] = matrix[rows, columns]
        return matrix

    def one_electron(self, within: Array) -> Array:
        chosen = within & (self.kind == 2)
        if not chosen.any():
            raise InputError(f"{self.path}: one-electron integrals are missing; is it cut short?")
        p, q = np.sort(self.indices[chosen], axis=1)[:, 2:].T
        return self.matrix(chosen, p, q, self.size)

    def two_electron(self, within: Array, symmetric: bool = True) -> Array:
        pairs = self.size * (self.size + 1) // 2
        if pairs > MOST_PAIRS:
            raise InputError(
                f"{self.path}: NORB = {self.size}, but the limit is 200 unless all integrals are "
                "of the form (ii|jj)"
            )
        chosen = within & (self.kind == 4)
        p, q, r, s = self.indices[chosen].T
        return self.matrix(chosen, pair_index(p, q), pair_index(r, s), pairs, symmetric)

    def constant(self, records: Array) -> float:
        given = records[self.values[records] != 0]
        if len(set(self.values[given])) > 1:
            raise self.error(given[-1], "a second, different core energy")
        return float(self.values[given[0]]) if given.size else 0.0
