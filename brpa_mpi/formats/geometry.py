"""Geometry files, by their extension."""

from pathlib import Path

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.formats.crystals import crystal_format, read_crystals
from brpa_mpi.formats.molfile import read_molfile
from brpa_mpi.formats.pdb import read_pdb
from brpa_mpi.formats.xyz import read_xyz

# ASE knows many more formats, but some of its readers evaluate or unpickle their input.
_READERS = {".pdb": read_pdb, ".sdf": read_molfile, ".mol": read_molfile}


def read_frames(path: Path) -> list[Atoms]:
    """All frames. A file of no known extension is read as XYZ."""
    if kind := crystal_format(path):
        frames = read_crystals(path, kind)
    else:
        frames = _READERS.get(path.suffix.lower(), read_xyz)(path)
    if not frames:
        raise InputError(f"{path}: the file has no atom")
    return frames
