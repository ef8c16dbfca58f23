"""The inverse of `hdf5.write_tree`. Each rank reads its slab of the large arrays."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.parallel import shared_memory
from brpa_mpi.parallel.team import Team
from brpa_mpi.store import hdf5, slabs
from brpa_mpi.store.hdf5 import Tree

_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # as h5py reports it


@dataclass(frozen=True)
class _Unread:
    """A large dataset."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    crc: int


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_tree(
    path: Path, team: Team, accept: Callable[[Tree], None], unwanted: str | None = None
) -> Tree:
    """Collective. Large arrays are held once per node, and a wrong checksum is an InputError.

    `accept` sees the file's own attributes first, and may refuse it. Large arrays in the group
    `unwanted` are checked, but come back as None.
    """
    with ExitStack() as stack:
        file = None

        def outline() -> Tree:
            nonlocal file
            with naming_damage(path):
                file = stack.enter_context(_opened(path))
                accept(_attributes(file))
                return _outline(file)

        def filled(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: filled(item) for name, item in value.items()}
            if not isinstance(value, _Unread):
                return value
            wanted = not value.name.startswith(f"/{unwanted}/")
            # Other nodes may not see the file, or see another version of it. Then rank 0 reads all.
            for readers in sorted({team.size, 1}, reverse=True):
                array, intact = _read_by_slabs(file, value, team, readers, wanted)
                if intact:
                    return array
            raise InputError(f"{path} is damaged: {value.name} fails its checksum")

        tree = team.on_root(outline)
        if not team.is_root:
            with suppress(*_DAMAGE):
                file = stack.enter_context(_opened(path))
        return filled(tree)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Files are replaced, never changed in place, so a reader needs no lock.

    Given a name, HDF5 would refuse a file that this process has open with other locking flags.
    """
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def _attributes(group: Any) -> Tree:
    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode()
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

    return {name: plain(value) for name, value in group.attrs.items()}


def _outline(group: Any) -> Tree:
    """All but the contents of the large datasets."""
    tree = _attributes(group)
    for name in group:
        item = group[name]
        if isinstance(item, h5py.Group):
            tree[name] = _outline(item)
        elif hdf5.is_large(item):
            tree[name] = _Unread(item.name, item.shape, item.dtype, int(item.attrs["crc32"]))
        else:
            tree[name] = item[...]
            if slabs.checksum([tree[name]]).crc != item.attrs["crc32"]:
                raise ValueError(f"{item.name} fails its checksum")
    return tree


def _read_by_slabs(
    file: Any, stored: _Unread, team: Team, readers: int, wanted: bool
) -> tuple[Array | None, bool]:
    """The array if it is `wanted`, and whether it is intact. The first `readers` ranks read."""
    axis = slabs.long_axis(stored.shape)
    width = -(-stored.shape[axis] // readers)
    slab = slice(team.rank * width, (team.rank + 1) * width)
    storage = array = None
    written: Any = (*[slice(None)] * axis, slab)
    if wanted and len(stored.shape) > 1:
        storage = array = team.shared.empty(stored.shape, stored.dtype)
    elif wanted:  # nodes exchange whole rows, so a vector gets a row for each reader
        storage = team.shared.empty((readers, width), stored.dtype)
        array, written = storage.reshape(-1)[: stored.shape[0]], slice(team.rank, team.rank + 1)

    def piece(index: slabs.Index) -> Array:
        if array is None:
            return file[stored.name][index]
        file[stored.name].read_direct(array, index, index)
        return array[index]

    checksums = None
    with suppress(*_DAMAGE):
        checksums = [slabs.checksum(map(piece, run)) for run in slabs.runs(stored, slab, readers)]
    by_rank: list[Any] = team.gather(checksums)
    if None in by_rank or slabs.combined(by_rank) != stored.crc:
        return None, False
    if storage is not None and array is not None:
        team.shared.assemble(storage, written)
        array.flags.writeable = not team.comm or array.nbytes < shared_memory.SHARE_ABOVE_BYTES
    return array, True
