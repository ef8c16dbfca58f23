"""The contents of a result file: docs/file-format.md in code."""

import functools
import json
import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import read_bytes
from brpa_mpi.parallel.launcher import library_version
from brpa_mpi.parallel.runtime import PartialSum
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Cycle, HeldExchange, Orbitals, Result, Snapshot
from brpa_mpi.store.hdf5 import Tree
from brpa_mpi.store.reading import naming_damage, read_tree
from brpa_mpi.version import __version__

T = TypeVar("T")

# Format 2 adds the axis k. A file without one stays at format 1, which every release reads.
FORMAT, FORMAT_VERSION, _WITHOUT_MESH = "brpa-mpi", 2, 1
_CYCLE = np.dtype([("stage", "S10"), *((field.name, "f8") for field in fields(Cycle)[1:])])
_TABLES = ("timings", "interaction", "parts")  # the fields of a result that are stored as JSON
_LIBRARIES = ("numpy", "scipy", "h5py", "mpi4py", "pyfftw", "numba", "pyscf", "ase")


@dataclass(frozen=True)
class Record:
    """A finished run has a result. An unfinished one has a snapshot, once it has orbitals."""

    identity: str
    settings: dict[str, Any]
    inputs: dict[str, Any]  # nelec, e0 and size, and arrays such as h, v and positions
    software: dict[str, str]
    result: Result | None = None
    snapshot: Snapshot | None = None
    partial: PartialSum | None = None

    @property
    def history(self) -> tuple[Cycle, ...]:
        source = self.result or self.snapshot
        return source.history if source else ()


def software_versions() -> dict[str, str]:
    """Of the libraries that this run has loaded."""
    versions = {"brpa-mpi": __version__, "python": platform.python_version()}
    versions |= {
        name: sys.modules[name].__version__ for name in _LIBRARIES if sys.modules.get(name)
    }
    return versions | {"hdf5": h5py.version.hdf5_version, "mpi": library_version() or "none"}


def to_tree(record: Record) -> Tree:
    cycles = [tuple(vars(cycle).values()) for cycle in record.history]
    tree: Tree = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if "kpoints" in record.inputs else _WITHOUT_MESH,
        "status": "finished" if record.result else "unfinished",
        "identity": record.identity,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "software": record.software,
        "input": {"settings": json.dumps(record.settings, default=str), **record.inputs},
        "history": np.array(cycles, dtype=_CYCLE),
    }
    if result := record.result:
        tree["result"] = {k: v for k, v in vars(result).items() if k != "history"}
        tree["result"] |= {"e_corr": result.e_corr, "e_interaction": result.e_interaction}
        tables = {name: getattr(result, name) for name in _TABLES}
        tree["result"] |= {name: json.dumps(x) for name, x in tables.items() if x is not None}
    if snapshot := record.snapshot:
        tree["checkpoint"] = {
            "stage": snapshot.stage,
            "e_hf": snapshot.e_hf,
            "orbitals": snapshot.orbitals._asdict(),
            "reference": snapshot.reference._asdict() if snapshot.reference else None,
            "held": snapshot.held._asdict() if snapshot.held else None,
            "loop": vars(record.partial) if record.partial else None,
        }
    return tree


def read_record(path: Path, team: Team | None = None, inputs: bool = True) -> Record:
    """Raises InputError for a file that is foreign, damaged or too new. Collective on `team`.

    Without `inputs`, the large ones among them are checked but not kept.
    """
    team = team or Team()
    if not team.on_root(lambda: read_bytes(path, 8)).startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a brpa-mpi result file, or its start is damaged")
    tree = read_tree(
        path, team, functools.partial(_check_format, path), None if inputs else "input"
    )
    with naming_damage(path):
        return _from_tree(tree)


def _check_format(path: Path, attributes: Tree) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not a brpa-mpi result")
    if (version := attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade brpa-mpi"
        )


def _built(kind: Callable[..., T], stored: Tree) -> T:
    return kind(**{name: stored[name] for name in signature(kind).parameters if name in stored})


def _from_tree(tree: Tree) -> Record:
    """What it does not know, such as a dataset that a later release adds, is passed over."""
    rows: Array = tree["history"]
    history = tuple(Cycle(stage.decode(), *numbers) for stage, *numbers in rows.tolist())
    result = snapshot = partial = None
    if tree["status"] == "finished":
        stored: Tree = {"self_energy": None, **tree["result"], "history": history}
        stored |= {name: tuple(stored[name]) for name in ("nelec", "rank_seconds", "rank_bytes")}
        stored |= {name: json.loads(stored[name]) for name in _TABLES if name in stored}
        result = _built(Result, stored)
    elif saved := tree.get("checkpoint"):
        reference = _built(Orbitals, saved["reference"]) if "reference" in saved else None
        orbitals = _built(Orbitals, saved["orbitals"])
        held = _built(HeldExchange, saved["held"]) if "held" in saved else None
        snapshot = Snapshot(saved["stage"], orbitals, history, reference, saved.get("e_hf"), held)
        partial = _built(PartialSum, saved["loop"]) if "loop" in saved else None
    settings = json.loads(tree["input"].pop("settings"))
    return Record(
        tree["identity"], settings, tree["input"], tree["software"], result, snapshot, partial
    )
