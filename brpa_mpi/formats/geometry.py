"""Geometry files, by their extension."""

import io
import warnings
from pathlib import Path

import numpy as np

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import PERIODIC, Atoms, from_ase
from brpa_mpi.formats.text import read_text
from brpa_mpi.formats.xyz import read_xyz

# Only readers that parse plain columns: some of ASE's others evaluate or unpickle their input.
_ASE_FORMATS = {".pdb": "proteindatabank", ".sdf": "sdf", ".mol": "mol"}
_PERIODIC_FORMATS = (".cif", ".vasp", "poscar", "contcar")


def read_frames(path: Path) -> list[Atoms]:
    """All frames. A file of no known extension is read as XYZ."""
    if path.name.lower().endswith(_PERIODIC_FORMATS):
        raise InputError(f"{path}: {PERIODIC}")
    kind = _ASE_FORMATS.get(path.suffix.lower())
    if kind is None:
        return read_xyz(path)
    import ase.io

    text = read_text(path, 50e6)
    # ASE would read only the first record of an SDF file.
    records = [text] if kind == "proteindatabank" else text.split("$$$$\n")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = [
                frame
                for record in filter(str.strip, records)
                for frame in ase.io.read(io.StringIO(record), ":", kind, parallel=False)
            ]
    except Exception as error:  # ASE's readers fail in many ways
        raise InputError(f"{path}: not a valid {path.suffix} file: {error!r}") from None
    if not frames:
        raise InputError(f"{path}: the file has no atom")
    for frame in frames:
        if np.allclose(frame.cell, np.eye(3)):  # PDB's placeholder for no cell
            frame.pbc = False
    return [from_ase(frame, str(path)) for frame in frames]
