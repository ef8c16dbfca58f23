"""Geometry files, by their extension."""

from pathlib import Path

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import PERIODIC, Atoms
from brpa_mpi.formats.molfile import read_molfile
from brpa_mpi.formats.pdb import read_pdb
from brpa_mpi.formats.xyz import read_xyz

# ASE knows many more formats, but some of its readers evaluate or unpickle their input.
_READERS = {".pdb": read_pdb, ".sdf": read_molfile, ".mol": read_molfile}
_PERIODIC_FORMATS = (".cif", ".vasp", "poscar", "contcar")


def read_frames(path: Path) -> list[Atoms]:
    """All frames. A file of no known extension is read as XYZ."""
    if path.name.lower().endswith(_PERIODIC_FORMATS):
        raise InputError(f"{path}: {PERIODIC}")
    frames = _READERS.get(path.suffix.lower(), read_xyz)(path)
    if not frames:
        raise InputError(f"{path}: the file has no atom")
    return frames
