"""A user's own h and V, from .npz or HDF5. Only plain numbers are read: never a pickle."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, real_array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.text import read_bytes
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models.geometry import MOST_SITES
from brpa_mpi.models.outline import OUTLINED_ABOVE, PIECE_SIZES, GridOutline, outline_matrices
from brpa_mpi.units import ANGSTROM

_NAMES = ("h", "v", "nelec", "e0", "positions")
# Other programs' names for them. To pass over these would change the Hamiltonian in silence.
_OTHER_NAMES = {
    "nelec": r"n(um)?_?(elec(s|trons?)?|alpha|beta|up|down|occ)|ms2|multiplicity",
    "e0": r"e_?(core|nuc)|nuclear_repulsion(_energy)?",
}
_ZIP, _HDF5 = b"PK", b"\x89HDF"


def is_matrix_file(path: Path) -> bool:
    known_suffix = path.suffix.lower() in (".npz", ".h5", ".hdf5")
    return read_bytes(path, 4).startswith((_ZIP + b"\3\4", _HDF5)) or known_suffix


def read_matrices(
    path: Path, charge: int, spin: int | None
) -> tuple[GridHamiltonian, Array | None]:
    """The Hamiltonian, at half filling if the file has no `nelec`, and any positions in bohr."""
    with _naming(path):
        arrays = _arrays(path, MOST_SITES)
        nelec = _electrons(arrays, len(np.atleast_1d(arrays["h"])), charge, spin)
        e0: Any = np.squeeze(arrays.get("e0", 0.0))
        hamiltonian = GridHamiltonian(arrays["h"], arrays["v"], nelec, e0)
        positions = arrays.get("positions")
        if positions is not None and positions.shape != (hamiltonian.size, 3):
            raise InputError(f"positions must have the shape ({hamiltonian.size}, 3)")
    return hamiltonian, None if positions is None else positions * ANGSTROM


def read_outline(path: Path, charge: int, spin: int | None) -> GridOutline | None:
    """From the first rows alone. None for a small file, or one with odd shapes: read it whole."""
    with _naming(path):
        arrays = _arrays(path, PIECE_SIZES[-1])
        h, v = arrays["h"], arrays["v"]
        if h.ndim != 2 or h.shape != v.shape or len(h) < PIECE_SIZES[-1]:
            return None
        if (size := h.shape[1]) <= OUTLINED_ABOVE:
            return None
        return outline_matrices(h, v, _electrons(arrays, size, charge, spin))


def _electrons(arrays: dict[str, Array], size: int, charge: int, spin: int | None) -> Any:
    nelec = np.squeeze(arrays.get("nelec", size))
    if charge or spin is not None:
        return electron_counts(np.sum(nelec).item() - charge, spin)
    return nelec


def _arrays(path: Path, rows: int) -> dict[str, Array]:
    """Of a square matrix, only so many `rows` are read."""
    reader = _npz if read_bytes(path, 2) == _ZIP else _hdf5
    found = list(reader(path, rows))
    known = [(name, array) for name, array in found if array is not None]
    arrays = {name: real_array(name, array) for name, array in known}
    if len(arrays) < len(known):
        raise InputError("two arrays have the same name but for letter case")
    if missing := [name for name in ("h", "v") if name not in arrays]:
        raise InputError(f"it has no array named {' or '.join(missing)}")
    for (name, _), (wanted, others) in product(found, _OTHER_NAMES.items()):
        if wanted not in arrays and re.fullmatch(others, name):
            raise InputError(f"{name} would not be read; give it as {wanted}")
    return arrays


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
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


def _check(name: str, shape: tuple[int, ...], dtype: Any) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"{name} must hold plain numbers; objects and pickles are never loaded")
    if max(shape, default=0) > MOST_SITES or math.prod(shape) > MOST_SITES**2:
        raise InputError(f"{name} has the shape {shape}, but the limit is {MOST_SITES} sites")


def _is_cut(shape: tuple[int, ...], rows: int) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > rows


def _npz(path: Path, rows: int) -> Iterator[tuple[str, Array | None]]:
    """Every name, with its array if that is one of ours."""
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if (name := member.removesuffix(".npy").lower()) not in _NAMES:
                yield name, None
                continue
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = header(file)
                _check(name, shape, dtype)
                if _is_cut(shape, rows):  # in Fortran's order these are columns, which are the same
                    content = file.read(rows * shape[1] * dtype.itemsize)
                    yield name, np.frombuffer(content, dtype).reshape(rows, shape[1])
                else:
                    file.seek(0)
                    yield name, npy.read_array(file, allow_pickle=False)


def _hdf5(path: Path, rows: int) -> Iterator[tuple[str, Array | None]]:
    """As `_npz`."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        for key in file:
            if (name := key.lower()) not in _NAMES:
                yield name, None
                continue
            item = file[key] if isinstance(file.get(key, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
                raise InputError(f"{key} must be a dataset held in this file")
            _check(name, item.shape or (), item.dtype)
            yield name, item[:rows] if _is_cut(item.shape or (), rows) else item[()]
        for key in file.attrs:
            yield key.lower(), file.attrs[key] if key.lower() in ("nelec", "e0") else None
