"""Nested dictionaries in HDF5, written so that a crash or a full disk leaves the old file whole.

A dictionary is a group, an array a dataset with its CRC-32, and anything else an attribute.
"""

import errno
import io
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import StorageError
from brpa_mpi.parallel.team import Team

Tree = dict[str, Any]

COLLECTIVE_ABOVE_BYTES = 1 << 16
_PIECE_BYTES = 1 << 30  # MPI-IO counts bytes in 32 bits
_SUFFIX = ".partial"


def is_parallel(team: Team) -> bool:
    return bool(h5py.get_config().mpi) and team.size > 1


def scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}{_SUFFIX}")


def remove_leftovers(path: Path) -> None:
    """Delete what killed writes to `path` left behind."""
    prefix = f".{path.name[:200]}."
    for other in path.parent.iterdir():
        token = other.name.removeprefix(prefix).removesuffix(_SUFFIX)
        if other.name == prefix + token + _SUFFIX and len(token) == 8:
            other.unlink(missing_ok=True)


def write_tree(path: Path, tree: Tree, team: Team) -> None:
    """Write, sync, then rename. Collective, with the same arrays on every rank."""
    scratch = team.broadcast(scratch_name(path))
    arrays = dict(_arrays(tree))
    large = [name for name, array in arrays.items() if array.nbytes > COLLECTIVE_ABOVE_BYTES]
    deferred = large if is_parallel(team) else []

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
    step(lambda: _write_layout(scratch, tree, deferred, needed), team.is_root)
    if deferred:
        step(lambda: _write_slabs(scratch, {name: arrays[name] for name in deferred}, team), True)
    step(lambda: _commit(scratch, path), team.is_root)


def _arrays(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}/{name}")
        elif isinstance(value, np.ndarray):
            yield f"{prefix}/{name}", value


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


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


def _write_layout(path: Path, tree: Tree, deferred: list[str], needed: int) -> None:
    """Everything but the contents of the `deferred` datasets, for which it reserves room."""

    def fill(group: Any, content: Tree) -> None:
        for name, value in content.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            elif isinstance(value, np.ndarray):
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = group.create_dataset(name, value.shape, value.dtype, dcpl=layout)
                dataset.attrs["crc32"] = _checksum(value)
                if dataset.name not in deferred and value.size:
                    dataset[...] = value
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


def _write_slabs(path: Path, arrays: dict[str, Array], team: Team) -> None:
    """Each rank writes its slab of the longest axis."""
    with h5py.File(path, "r+", driver="mpio", comm=team.comm, libver=("v108", "v108")) as file:
        for name, array in arrays.items():
            axis, dataset = int(np.argmax(array.shape)), file[name]
            length, rounds = array.shape[axis], 1 + array.nbytes // (team.size * _PIECE_BYTES)
            pieces = np.linspace(0, length, rounds * team.size + 1).astype(int)
            for piece in team.deal(range(rounds * team.size)):
                part = (*[slice(None)] * axis, slice(pieces[piece], pieces[piece + 1]))
                if length >= rounds * team.size:
                    with dataset.collective:
                        dataset[part] = array[part]
                else:  # h5py skips an empty selection, which a collective write would wait for
                    dataset[part] = array[part]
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


def read_tree(group: Any) -> Tree:
    """The inverse of `write_tree`, from an open file. A wrong checksum is a ValueError."""
    tree = read_attributes(group)
    for name in group:
        item = group[name]
        tree[name] = read_tree(item) if isinstance(item, h5py.Group) else item[...]
        if isinstance(item, h5py.Dataset) and _checksum(tree[name]) != item.attrs["crc32"]:
            raise ValueError(f"{item.name} fails its checksum")
    return tree


def read_attributes(group: Any) -> Tree:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode()
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

    return {name: plain(value) for name, value in group.attrs.items()}


@contextmanager
def open_for_reading(path: Path) -> Iterator[Any]:
    """Files are replaced, never changed in place, so a reader needs no lock.

    Given a name, HDF5 would refuse a file that this process has open with other locking flags.
    """
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file
