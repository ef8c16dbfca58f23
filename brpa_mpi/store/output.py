"""One run's output file: what may be resumed or overwritten, checkpoints, and the result."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from brpa_mpi.errors import InputError, StorageError
from brpa_mpi.parallel.runtime import PartialSum, Runtime
from brpa_mpi.result import Result, Snapshot
from brpa_mpi.scf.problem import Problem
from brpa_mpi.scf.reference import outdated_reference
from brpa_mpi.store import hdf5
from brpa_mpi.store.record import Record, read_record, software_versions, to_tree

OVERWRITE_ADVICE = "Choose another output, or replace it with --overwrite"


def check_writable(path: Path) -> None:
    """Fail now, not after hours of work. Call it on one rank."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is not a regular file")
        probe = hdf5.scratch_name(path)
        try:
            probe.write_bytes(bytes(4096))
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"the output {path} cannot be written: {error.strerror}") from None


def write_text(path: Path, write: Callable[[TextIO], None]) -> None:
    """Replace the file only once the new one is whole. Call it on one rank."""
    scratch = hdf5.scratch_name(path)
    try:
        with scratch.open("w", newline="", encoding="utf-8") as file:
            write(file)
        scratch.replace(path)
    except OSError as error:
        scratch.unlink(missing_ok=True)
        raise StorageError(f"{path} could not be written: {error.strerror}") from None


def has_content(path: Path, source: Path | None) -> bool:
    """`source` is the input file, which no output may replace."""
    if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises for some bad names
        return False
    if source and path.samefile(source):
        raise InputError(f"the output {path} is the input file")
    return path.stat().st_size > 0


class Store:
    """All methods are collective. `previous` is this same calculation's earlier file, if any."""

    def __init__(self, path: Path, problem: Problem, runtime: Runtime, overwrite: bool) -> None:
        self._runtime, team = runtime, runtime.team
        self.path = team.on_root(lambda: Path(os.path.realpath(path)))
        hamiltonian = problem.setup.hamiltonian
        inputs: dict[str, Any] = {"nelec": hamiltonian.nelec, "e0": hamiltonian.e0}
        inputs |= {"size": hamiltonian.size, "positions": problem.positions, **hamiltonian.arrays()}
        if hamiltonian.mesh:
            inputs["kpoints"] = hamiltonian.mesh.points
        if problem.symbols:
            inputs["symbols"] = np.array(problem.symbols, dtype="S")
        settings = problem.settings | asdict(problem.setup.options)
        self._record = Record(team.on_root(problem.identity), settings, inputs, {})
        source = problem.settings.get("input")
        must_read = team.on_root(lambda: has_content(path, source) and not overwrite)
        self.previous = self._read_previous(path, problem) if must_read else None
        self.has_checkpoint = self.previous is not None
        self._by_slabs = False
        if not (self.previous and self.previous.result):
            team.on_root(self._claim)
            self._by_slabs = hdf5.is_parallel(team) and hdf5.is_seen_by_all(self.path, team)

    def _read_previous(self, path: Path, problem: Problem) -> Record:
        advice = OVERWRITE_ADVICE
        try:
            previous = read_record(path, self._runtime.team, inputs=False)
        except InputError as error:
            raise InputError(f"{error}. {advice}") from None
        if previous.identity != self._record.identity:
            raise InputError(
                f"{path} comes from a different input{self._differences(previous)}. {advice}"
            )
        stored, start = previous.result or previous.snapshot, problem.start
        e_hf = stored.e_hf if stored and not (start.reference or start.guess) else None
        nelec = previous.inputs["nelec"]
        if reason := outdated_reference(problem.setup, self._runtime, nelec, e_hf):
            raise InputError(f"{path} has an outdated reference: {reason}. {advice}")
        return replace(previous, inputs={})

    def _claim(self) -> None:
        check_writable(self.path)
        hdf5.remove_leftovers(self.path)

    def _differences(self, previous: Record) -> str:
        keys = ("method", "algorithm", "tol", "unrestricted", "verify", "model", "basis", "charge")
        ours, theirs = self._record.settings, previous.settings
        changed = [f"{k} was {theirs.get(k)}" for k in keys if ours.get(k) != theirs.get(k)]
        return f" ({', '.join(changed)})" if changed else ""

    def describe(self) -> str:
        if self._by_slabs:
            return f"{self.path} (parallel HDF5, written collectively)"
        hidden = hdf5.is_parallel(self._runtime.team)
        reason = ", because other ranks cannot write to that folder" if hidden else ""
        return f"{self.path} (serial HDF5, written by rank 0{reason})"

    def _write(self, record: Record) -> None:
        with self._runtime.timed("output"):
            tree = to_tree(replace(record, software=software_versions()))
            hdf5.write_tree(self.path, tree, self._runtime.team, self._by_slabs)

    def save(self, snapshot: Snapshot | None) -> None:
        """A checkpoint before a cycle. A resumed loop's saved part still belongs to it."""
        self._record = replace(self._record, snapshot=snapshot)
        self.save_partial(self._runtime.resume_from)

    def save_partial(self, partial: PartialSum | None) -> None:
        """A failed checkpoint leaves the last good one, and is no reason to lose the run."""
        try:
            self._write(replace(self._record, partial=partial))
            self.has_checkpoint = True
        except StorageError as error:
            self._runtime.log.warning("    warning: no new checkpoint: %s", error)

    def finish(self, result: Result) -> None:
        self._write(replace(self._record, result=result, snapshot=None))
