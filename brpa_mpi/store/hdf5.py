"""Nested dictionaries in HDF5, written so that a crash or a full disk leaves the old file whole.

A dictionary is a group, an array a dataset with its CRC-32, and anything else an attribute.
"""

import errno
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import StorageError
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.watchdog import Watchdog
from brpa_mpi.store import slabs

Tree = dict[str, Any]

COLLECTIVE_ABOVE_BYTES = 1 << 16  # smaller arrays are left to rank 0
_SUFFIX = ".partial"


def is_parallel(team: Team) -> bool:
    return bool(h5py.get_config().mpi) and team.size > 1


def is_large(array: Any) -> bool:
    """Whether ranks divide this array or dataset."""
    return bool(array.shape) and array.nbytes > COLLECTIVE_ABOVE_BYTES


def is_seen_by_all(path: Path, team: Team) -> bool:
    """Whether every rank can write to a file that rank 0 makes beside `path`. Collective."""
    probe = team.broadcast(scratch_name(path))
    if team.is_root:
        with suppress(OSError):
            probe.touch()
    team.barrier()
    seen = all(team.gather(os.access(probe, os.R_OK | os.W_OK)))
    if team.is_root:
        with suppress(OSError):
            probe.unlink()
    return seen


def scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}{_SUFFIX}")


def remove_leftovers(path: Path) -> None:
    """Delete what killed writes to `path` left behind."""
    prefix = f".{path.name[:200]}."
    for other in path.parent.iterdir():
        token = other.name.removeprefix(prefix).removesuffix(_SUFFIX)
        if other.name == prefix + token + _SUFFIX and len(token) == 8:
            other.unlink(missing_ok=True)


def write_tree(path: Path, tree: Tree, team: Team, by_slabs: bool) -> None:
    """Write, sync, then rename. Collective, with the same arrays on every rank.

    With `by_slabs`, which needs parallel HDF5, each rank touches only its slab of a large array.
    """
    scratch = team.broadcast(scratch_name(path))
    arrays = dict(_arrays(tree))
    large = {name: array for name, array in arrays.items() if by_slabs and is_large(array)}
    deferred = {name: _checksum_by_slabs(array, team) for name, array in large.items()}

    def step(action: Any, takes_part: bool) -> None:
        failure = None
        try:
            if takes_part:
                action()
        except (OSError, RuntimeError) as error:
            code = getattr(error, "errno", None)
            failure = os.strerror(code) if code else str(error)
        if failure := next(filter(None, team.gather(failure)), None):
            with suppress(OSError):
                scratch.unlink()
            raise StorageError(f"{path} could not be written: {failure}")

    needed = sum(array.nbytes for array in arrays.values()) + 50_000
    with Watchdog.writing(scratch):
        step(lambda: _write_layout(scratch, tree, deferred, needed), team.is_root)
        if deferred:
            step(lambda: _write_slabs(scratch, large, team), True)
        step(lambda: _commit(scratch, path), team.is_root)


def _arrays(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}/{name}")
        elif isinstance(value, np.ndarray):
            yield f"{prefix}/{name}", value


def _own_runs(array: Array, team: Team) -> list[list[slabs.Index]]:
    return slabs.runs(array, team.slab(array.shape[slabs.long_axis(array.shape)]), team.size)


def _checksum_by_slabs(array: Array, team: Team) -> int:
    own = [slabs.checksum(array[index] for index in run) for run in _own_runs(array, team)]
    return slabs.combined(team.gather(own))


class _ShieldedFile(io.FileIO):
    """Raises a failed write only when it is closed: HDF5 1.10 crashes if it sees one."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def _write_layout(path: Path, tree: Tree, deferred: dict[str, int], needed: int) -> None:
    """Everything but the contents of the `deferred` datasets, whose checksums are given."""

    def fill(group: Any, content: Tree) -> None:
        for name, value in content.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            elif isinstance(value, np.ndarray):
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = group.create_dataset(name, value.shape, value.dtype, dcpl=layout)
                known = deferred.get(dataset.name)
                dataset.attrs["crc32"] = _write_alone(dataset, value) if known is None else known
            elif isinstance(value, str):  # of fixed length, so that HDF5's checksums cover it
                data = value.encode(errors="replace")
                group.attrs.create(name, data, dtype=h5py.string_dtype("utf-8", max(len(data), 1)))
            elif value is not None:
                group.attrs[name] = value

    # Collective writes cannot be shielded, so a full disk is caught beforehand where possible.
    if shutil.disk_usage(path.parent).free < needed:
        raise OSError(errno.ENOSPC, "")
    with _ShieldedFile(path, "x+") as raw, h5py.File(raw, "w", libver=("v108", "v108")) as file:
        fill(file, tree)


def _write_alone(dataset: Any, array: Array) -> int:
    """In pieces, because h5py would copy a whole array that is not contiguous. Returns its CRC."""

    def written(index: slabs.Index) -> Array:
        dataset[index] = piece = np.asarray(array[index], order="C")
        return piece

    pieces = [index for run in slabs.runs(array) for index in run] if array.size else []
    return slabs.checksum(map(written, pieces)).crc


def _write_slabs(path: Path, arrays: dict[str, Array], team: Team) -> None:
    """Collective."""
    pieces = {name: list(chain(*_own_runs(array, team))) for name, array in arrays.items()}
    counts = team.gather([len(indices) for indices in pieces.values()])
    with (
        team.traffic.collective(),
        h5py.File(path, "r+", driver="mpio", comm=team.comm, libver=("v108", "v108")) as file,
    ):
        for (name, array), by_rank in zip(arrays.items(), zip(*counts, strict=True), strict=True):
            dataset = file[name]
            # A collective write would wait for the ranks that have fewer pieces.
            with dataset.collective if len(set(by_rank)) == 1 else nullcontext():
                for index in pieces[name]:
                    dataset[index] = array[index]
        file.flush()


def _commit(scratch: Path, path: Path) -> None:
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    with suppress(OSError):
        shutil.copymode(path, scratch)
    scratch.replace(path)
    with suppress(OSError):  # not every file system syncs directories
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
