import contextlib
import dataclasses
import errno
import shutil
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pytest

import brpa_mpi
from brpa_mpi import InputError, load, solve
from brpa_mpi.errors import Interrupted
from brpa_mpi.job.session import calculate
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem
from brpa_mpi.scf.setup import Setup
from brpa_mpi.store import hdf5
from brpa_mpi.store.record import read_record
from tests import systems

pytestmark = pytest.mark.collective

MODEL = systems.cluster(1, 9)
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def _write_small_arrays_collectively(monkeypatch):
    monkeypatch.setattr(hdf5, "COLLECTIVE_ABOVE_BYTES", 100)


def test_a_result_comes_back_whole(folder):
    result = solve(MODEL, "brpa", verify=True, output="a.h5")
    np.testing.assert_equal(dataclasses.asdict(load("a.h5")), dataclasses.asdict(result))
    record = read_record(Path("a.h5"))
    assert (record.inputs["h"] == MODEL.h).all() and (record.inputs["v"] == MODEL.v).all()
    assert record.software["numpy"] == np.__version__
    assert [path.name for path in folder.iterdir()] == ["a.h5"]


def test_a_finished_result_is_not_recomputed(folder, monkeypatch):
    first = solve(MODEL, "sc-mp2", output="a.h5")
    monkeypatch.setattr("brpa_mpi.job.session.Driver", None)
    again = solve(MODEL, "sc-mp2", output="a.h5")
    assert (again.e_tot, again.cycles_resumed) == (first.e_tot, first.cycles)


def test_a_run_that_ran_out_of_cycles_goes_on(folder):
    with pytest.raises(brpa_mpi.ConvergenceError):
        solve(MODEL, max_cycle=3, output="a.h5")
    with pytest.raises(InputError, match="a checkpoint, not a result"):
        load("a.h5")
    resumed = solve(MODEL, output="a.h5")
    assert resumed.cycles_resumed == 3
    assert resumed.e_tot == pytest.approx(solve(MODEL, tol=1e-9).e_tot, abs=9e-7)


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        ("rpa+sosex", "cubic"),
        ("mp2", "quartic"),
        ("brpa", "cubic"),
        ("brpa", "quartic"),
        ("brpa", "quintic"),
        ("mp2", "quintic"),
        ("mp2", "conventional"),
        ("mp2", "contour"),
    ],
)
def test_a_loop_resumes_midway_on_other_ranks(method, algorithm, folder, team, monkeypatch):
    monkeypatch.setattr("brpa_mpi.correlation.exchange.tiles.TILE_ROWS", 2)
    problem = Problem(Setup(MODEL, Options(method=method, algorithm=algorithm)))
    expected = calculate(problem, Runtime(team))

    def stop_inside_the_loop():
        runtime, sum_over = Runtime(type(team)()), Runtime.sum_over

        def stopping(self, *arguments):
            self.wants_stop = lambda: True
            return sum_over(self, *arguments)

        with monkeypatch.context() as patch, pytest.raises(Interrupted, match="rerun"):
            patch.setattr(Runtime, "sum_over", stopping)
            calculate(problem, runtime, Path("a.h5"))
        return read_record(Path("a.h5")).partial

    partial = team.on_root(stop_inside_the_loop)
    assert partial.done.sum() == 1 < len(partial.done)
    resumed = calculate(problem, Runtime(team), Path("a.h5"))
    first = [next(c for c in run.history if c.stage == "correlated") for run in (resumed, expected)]
    assert first[0].energy == pytest.approx(first[1].energy, abs=1e-12)
    assert resumed.e_tot == pytest.approx(expected.e_tot, abs=1e-9)


def test_a_stop_at_every_point_still_finishes(folder, team):
    problem = Problem(Setup(MODEL, Options(method="brpa", tol=1e-5)))
    patience = 3
    while True:
        # Hartree-Fock needs so much patience that the same run could finish all the rest.
        calls, timings = count(), {}
        runtime = Runtime(team, checkpoint_seconds=0, timings=timings)
        runtime.wants_stop = lambda c=calls, p=patience, t=timings: next(c) > p or "reference" in t
        try:
            result = calculate(problem, runtime, Path("a.h5"))
            break
        except Interrupted:
            record = read_record(Path("a.h5"))
            assert record.result is None
            team.barrier()
        left_hf = "reference" in timings and record.snapshot and record.snapshot.stage != "hf"
        patience = 3 if left_hf else patience + 3
    assert result.cycles_resumed > 0
    assert result.e_tot == pytest.approx(solve(MODEL).e_tot, abs=9e-5)


def _newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3


def _flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["result/mo_coeff"].id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_text("my thesis"), "not a brpa-mpi result"),
        (lambda path: h5py.File(path, "w").close(), "not a brpa-mpi result"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "damaged"),
        (_flip_a_bit, "damaged.*checksum"),
        (_newer, "newer format version 3"),
    ],
)
def test_other_files_are_kept_unless_overwritten(spoil, cause, folder, team):
    path = folder / "a.h5"
    expected = solve(MODEL, "mp2", output=path).e_tot
    team.on_root(lambda: spoil(path))
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"{cause}.*--overwrite"):
        solve(MODEL, "mp2", output=path)
    assert path.read_bytes() == before
    assert solve(MODEL, "mp2", output=path, overwrite=True).e_tot == expected


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (systems.cluster(2, 9), {}),
        (MODEL, {"tol": 1e-8}),
        (MODEL, {"frozen": 1}),
        (MODEL, {"unrestricted": True}),
    ],
)
def test_a_different_input_is_never_resumed(model, options, folder):
    solve(MODEL, "mp2", output="a.h5")
    with pytest.raises(InputError, match="different input"):
        solve(model, "mp2", output="a.h5", **options)


@pytest.mark.parametrize("output", ["missing/a.h5", ".", "x" * 300])
def test_an_unwritable_output_fails_before_the_work(output, folder, monkeypatch):
    monkeypatch.setattr("brpa_mpi.job.session.Driver", None)
    with pytest.raises(InputError, match="the output"):
        solve(MODEL, output=output)


def test_a_full_disk_leaves_the_last_good_file(folder, monkeypatch):
    with pytest.raises(brpa_mpi.ConvergenceError):
        solve(MODEL, max_cycle=2, output="a.h5")
    before = Path("a.h5").read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(hdf5.os, "fsync", full)
    with pytest.raises(brpa_mpi.StorageError, match="No space left"):
        solve(MODEL, output="a.h5")
    assert Path("a.h5").read_bytes() == before


def test_format_version_1_opens_whole():
    """The format_1 files stand for what users have stored. Never write them again."""
    record = read_record(DATA / "format_1_result.h5")
    result = record.result
    assert (result.method, result.algorithm, result.nelec) == ("brpa", "quintic", (3, 2))
    assert result.e_tot == pytest.approx(-2.904856411, abs=5e-7)
    assert (result.e_hf, result.gap) == pytest.approx((-2.900663205, 0.375276673), abs=1e-6)
    assert result.e_direct_acfd == pytest.approx(result.e_direct, abs=5e-7)
    assert result.cycles == sum(cycle.stage == "correlated" for cycle in result.history)
    assert result.hf_mo_energy.shape == (2, 6) and record.inputs["positions"].shape == (6, 3)
    assert (record.settings["model"], record.software["brpa-mpi"]) == ("hydrogen", "0.1.0")
    model = brpa_mpi.GridHamiltonian(*(record.inputs[name] for name in ("h", "v", "nelec", "e0")))
    rho = [c[:, :n] @ c[:, :n].T for c, n in zip(result.mo_coeff, result.nelec, strict=True)]
    fock = np.array(model.fock(rho)) + result.self_energy
    assert fock @ result.mo_coeff == pytest.approx(
        result.mo_coeff * result.mo_energy[:, None], abs=1e-6
    )


@pytest.mark.parametrize("name", ["result", "checkpoint"])
def test_format_version_1_still_belongs_to_its_job(name, brpa, team):
    team.on_root(lambda: shutil.copy(DATA / f"format_1_{name}.h5", "old.h5"))
    brpa("run", DATA / "format_1.xyz", "--model hydrogen --charge 1 --verify -o old.h5")
    assert load("old.h5").e_tot == pytest.approx(-2.904856411, abs=5e-7)
    assert name == "result" or load("old.h5").cycles_resumed == 2


def test_a_stored_loop_keeps_the_items_that_it_began_with(brpa, team):
    team.on_root(lambda: shutil.copy(DATA / "format_1_cubic_loop.h5", "old.h5"))
    job = "run", DATA / "format_1.xyz", "--model hydrogen --charge 1 --method rpa+sosex"
    log = brpa(*job, "--algorithm cubic -o old.h5").out
    assert "resuming after 1 of 3" in log or not team.is_root
    brpa(*job, "--algorithm quintic --tol 1e-9 -o new.h5")
    assert load("old.h5").e_tot == pytest.approx(load("new.h5").e_tot, abs=5e-7)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open_is_read(mode, folder, team):
    expected = solve(MODEL, "mp2", output="a.h5").e_tot
    with h5py.File("a.h5", mode) if team.is_root else contextlib.nullcontext():
        assert load("a.h5").e_tot == solve(MODEL, "mp2", output="a.h5").e_tot == expected


@pytest.mark.parametrize(
    ("group", "name", "value", "cause"),
    [("result", "e_hf", 1e3, "Hartree-Fock energy"), ("input", "nelec", (5, 5), "10 electrons")],
)
def test_a_result_on_an_outdated_reference_opens_but_is_not_served(
    group, name, value, cause, folder, team
):
    model, path = systems.factorised(1, 8, nelec=(3, 3)).hamiltonian, folder / "a.h5"
    right = solve(model, "hf", output=path).e_tot
    assert solve(model, "hf", output=path).e_tot == right
    team.barrier()  # no rank may still be reading
    if team.is_root:
        with h5py.File(path, "r+") as file:
            file[group].attrs[name] = value
    team.barrier()
    assert load(path).e_tot == right
    with pytest.raises(InputError, match=f"outdated reference.*{cause}.*--overwrite"):
        solve(model, "hf", output=path)
