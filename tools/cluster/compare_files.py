"""Check that two result files have one layout and hold the same data: compare_files.py A B"""

import sys
from pathlib import Path

import h5py
import numpy as np

from brpa_mpi.store.record import read_record


def layout(path: Path) -> dict[str, object]:
    found: dict[str, object] = {}

    def note(name: str, item: h5py.HLObject) -> None:
        # Which libraries a run loads depends on the environment.
        attributes = sorted(item.attrs) if name != "software" else []
        found[name] = (getattr(item, "shape", None), getattr(item, "dtype", None), attributes)

    with h5py.File(path, "r") as file:
        file.visititems(note)
    return found


def data(path: Path) -> dict[str, np.ndarray]:
    """Degenerate orbitals are arbitrary, so they enter as the Fock matrix that they make up."""
    record = read_record(path)
    result = record.result
    names = ("e_tot", "e_hf", "e_direct", "e_exchange", "gap", "mo_energy", "self_energy")
    found = {name: getattr(result, name) for name in names} | record.inputs
    found["fock"] = (result.mo_coeff * result.mo_energy[:, None]) @ result.mo_coeff.mT
    found["history"] = [cycle.energy for cycle in result.history]
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def main(first: Path, second: Path) -> None:
    if layout(first) != layout(second):
        sys.exit("the layouts differ")
    ours, theirs = data(first), data(second)
    numeric = [name for name in ours if ours[name].dtype.kind != "S"]
    misses = {name: np.abs(ours[name] - theirs[name]).max() for name in numeric}
    worst, name = max((np.nan_to_num(miss, nan=np.inf), name) for name, miss in misses.items())
    print(f"same layout; the largest difference is {worst:.1e}, in {name}")
    sys.exit(int(not worst <= 1e-9))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
