"""A user's own h and V, from .npz or HDF5. Only plain numbers are read: never a pickle."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, real_array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import read_bytes
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models.geometry import MOST_SITES
from brpa_mpi.units import ANGSTROM

_NAMES = ("h", "v", "nelec", "e0", "positions")
_ZIP, _HDF5 = b"PK", b"\x89HDF"


def is_matrix_file(path: Path) -> bool:
    known_suffix = path.suffix.lower() in (".npz", ".h5", ".hdf5")
    return read_bytes(path, 4).startswith((_ZIP + b"\3\4", _HDF5)) or known_suffix


def read_matrices(
    path: Path, charge: int, spin: int | None
) -> tuple[GridHamiltonian, Array | None]:
    """The Hamiltonian, at half filling if the file has no `nelec`, and any positions in bohr."""
    try:
        found = list(_npz(path) if read_bytes(path, 2) == _ZIP else _hdf5(path))
        arrays = {name: real_array(name, array) for name, array in found}
        if len(arrays) < len(found):
            raise InputError("two arrays have the same name but for letter case")
        if missing := [name for name in ("h", "v") if name not in arrays]:
            raise InputError(f"it has no array named {' or '.join(missing)}")
        nelec: Any = arrays.get("nelec", len(np.atleast_1d(arrays["h"])))
        e0: Any = np.squeeze(arrays.get("e0", 0.0))
        nelec = np.squeeze(nelec)
        if charge or spin is not None:
            nelec = electron_counts(np.sum(nelec).item() - charge, spin)
        hamiltonian = GridHamiltonian(arrays["h"], arrays["v"], nelec, e0)
        positions = arrays.get("positions")
        if positions is not None and positions.shape != (hamiltonian.size, 3):
            raise InputError(f"positions must have the shape ({hamiltonian.size}, 3)")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: not a readable .npz or HDF5 file: {error}") from None
    return hamiltonian, None if positions is None else positions * ANGSTROM


def _check(name: str, shape: tuple[int, ...], dtype: Any) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"{name} must hold plain numbers; objects and pickles are never loaded")
    if max(shape, default=0) > MOST_SITES or math.prod(shape) > MOST_SITES**2:
        raise InputError(f"{name} has the shape {shape}, but the limit is {MOST_SITES} sites")


def _npz(path: Path) -> Iterator[tuple[str, Array]]:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if (name := member.removesuffix(".npy").lower()) in _NAMES:
                with archive.open(member) as file:
                    old = npy.read_magic(file) == (1, 0)
                    header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                    shape, _, dtype = header(file)
                    _check(name, shape, dtype)
                    file.seek(0)
                    yield name, npy.read_array(file, allow_pickle=False)


def _hdf5(path: Path) -> Iterator[tuple[str, Array]]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        for key in file:
            if (name := key.lower()) in _NAMES:
                item = file[key] if isinstance(file.get(key, getlink=True), h5py.HardLink) else None
                if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
                    raise InputError(f"{key} must be a dataset held in this file")
                _check(name, item.shape or (), item.dtype)
                yield name, item[()]
        for key in file.attrs:
            if key.lower() in ("nelec", "e0"):
                yield key.lower(), file.attrs[key]
