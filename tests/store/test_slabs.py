"""Large arrays, written and read by parts."""

import os
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

from brpa_mpi import ConvergenceError, InputError, solve
from brpa_mpi.store import hdf5, slabs
from brpa_mpi.store.reading import read_tree
from tests import systems
from tests.parallel.test_team import TwoNodes

pytestmark = pytest.mark.collective


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(hdf5, "COLLECTIVE_ABOVE_BYTES", 100)
    monkeypatch.setattr(slabs, "PIECE_BYTES", 5000)


def write(tree, team):
    hdf5.write_tree(Path("a.h5"), tree, team, hdf5.is_parallel(team))


def read(team, **options):
    return read_tree(Path("a.h5"), team, lambda _: None, **options)


def test_checksums_combine_wherever_the_bytes_are_cut():
    rng = np.random.default_rng(0)
    for length in (0, 1, 5, 1000, 300_001):
        data = rng.integers(256, size=length, dtype=np.uint8)
        parts = [
            slabs.checksum([x]) for x in np.split(data, np.sort(rng.integers(length + 1, size=5)))
        ]
        assert slabs.combined([parts[0::2], parts[1::2]]) == zlib.crc32(data)


@pytest.mark.parametrize("nodes", [1, 2])
def test_arrays_of_every_form_come_back(nodes, folder, team):
    team, rng = TwoNodes(team.comm) if nodes == 2 else team, np.random.default_rng(1)
    arrays = {
        "spins": np.broadcast_to(rng.normal(size=(41, 41)).T, (2, 41, 41)),
        "vector": rng.normal(size=2003),
        "levels": rng.normal(size=(2, 700)),
        "row": rng.normal(size=(1, 900)),
        "deep": rng.normal(size=(2, 3, 17, 4, 5)) + 1j,
        "done": rng.random(301) < 0.5,
        "symbols": np.array(["H", "Zn"] * 99, "S"),
        "none": np.zeros((0, 3)),
        "scalar": np.array(2.5),
    }
    write({"group": arrays}, team)
    with h5py.File("a.h5", locking=False) as file:
        for name, array in arrays.items():
            assert np.array_equal(file["group"][name], array)
            assert file["group"][name].attrs["crc32"] == zlib.crc32(array.tobytes())
    np.testing.assert_equal(read(team)["group"], arrays)


def test_no_rank_copies_or_passes_over_a_whole_array(folder, team, monkeypatch):
    array, summed, checksum = np.broadcast_to(np.eye(600).T, (2, 600, 600)), [], slabs.checksum
    monkeypatch.setattr(slabs, "PIECE_BYTES", 100_000)
    monkeypatch.setattr(slabs, "checksum", lambda x: summed.append(checksum(x)) or summed[-1])
    tracemalloc.start()
    write({"input": {"a": array}}, team)
    written = sum(summed.pop().nbytes for _ in range(len(summed)))
    assert read(team, unwanted="input") == {"input": {"a": None}}
    assert sum(x.nbytes for x in summed) == array.nbytes / team.size
    if team.size > 1:  # tracemalloc does not see shared windows
        assert read(team)["input"]["a"][1, 599, 599] == 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 8
    assert written == array.nbytes * (1 / team.size if hdf5.is_parallel(team) else team.is_root)


@pytest.mark.parametrize("place", [0, 4000, 7999])
@pytest.mark.parametrize("unwanted", [None, "input"])
def test_damage_in_any_slab_is_found(place, unwanted, folder, team):
    def spoil():
        with h5py.File("a.h5", "r+") as file:
            file["input/a"][place] = -1

    write({"input": {"a": np.arange(8000.0)}}, team)
    team.on_root(spoil)
    with pytest.raises(InputError, match="damaged: /input/a fails its checksum"):
        read(team, unwanted=unwanted)


@pytest.mark.mpi(min_size=2)
def test_a_folder_that_only_rank_0_sees(folder, team, monkeypatch, caplog):
    """The ranks work in different folders, so one relative name means a different file to each."""
    (folder / str(team.rank)).mkdir()
    monkeypatch.chdir(str(team.rank))
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: path)
    monkeypatch.setattr(hdf5, "is_parallel", lambda _: True)
    model = systems.cluster(1, 9)
    with pytest.raises(ConvergenceError), caplog.at_level("INFO", "brpa_mpi"):
        solve(model, max_cycle=2, output="a.h5")
    assert ("other ranks cannot write to that folder" in caplog.text) == team.is_root
    resumed = solve(model, output="a.h5")
    assert resumed.cycles_resumed == 2
    assert resumed.e_tot == pytest.approx(solve(model).e_tot, abs=9e-7)
    assert [path.name for path in Path().iterdir()] == ["a.h5"] * team.is_root


def test_datasets_of_a_later_release_are_passed_over(folder, team):
    def add(*groups):
        with h5py.File("a.h5", "r+") as file:
            for group in groups:
                file[group]["later"] = values = np.arange(50.0)
                file[group]["later"].attrs["crc32"] = zlib.crc32(values)

    model = systems.cluster(1, 9)
    with pytest.raises(ConvergenceError):
        solve(model, max_cycle=2, output="a.h5")
    team.on_root(lambda: add("/", "checkpoint", "checkpoint/orbitals"))
    resumed = solve(model, output="a.h5")
    assert resumed.cycles_resumed == 2
    team.on_root(lambda: add("result"))
    assert solve(model, output="a.h5").e_tot == resumed.e_tot
