import math
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest

from brpa_mpi import InputError
from brpa_mpi.job.build import build_problem, setup_for_plan
from brpa_mpi.job.keys import parse_settings
from brpa_mpi.job.planning import Plan
from brpa_mpi.job.spectrum import estimate_spectrum
from brpa_mpi.models import chain, hydrogen, lattice, ring
from brpa_mpi.models.outline import GridOutline
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.held_exchange import ExchangeModel
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup
from brpa_mpi.units import ANGSTROM
from tests.geometries import saved, xyz

pytestmark = pytest.mark.usefixtures("folder")
RING = "--model hydrogen --lattice ring --size"


@pytest.fixture
def small_outlines(monkeypatch):
    for module in ("job.model", "formats.matrices"):
        monkeypatch.setattr(f"brpa_mpi.{module}.OUTLINED_ABOVE", 100)
    for module in ("models.outline", "formats.matrices"):
        monkeypatch.setattr(f"brpa_mpi.{module}.PIECE_SIZES", (24, 96))


def geometry(positions, symbols="H"):
    atoms = [(symbols[i % len(symbols)], *x) for i, x in enumerate(positions / ANGSTROM)]
    return str(saved(xyz(atoms)))


def shaken(positions):
    return positions + np.random.default_rng(0).normal(0, 0.04, positions.shape)


def matrices(model, name):
    if name.endswith(".npz"):
        np.savez_compressed(name, h=model.h, v=np.asfortranarray(model.v))
    else:
        with h5py.File(name, "w") as file:
            file["h"], file["v"] = model.h, model.v
    return name


HUBBARD = {"model": "hubbard", "u": 4, "lattice": "ladder", "size": 120, "disorder": 1}
JOBS = {
    "ring": lambda: {"model": "hydrogen", "lattice": "ring", "size": 242},
    "ring file": lambda: {"model": "hydrogen", "input": geometry(ring(240, alternation=0.1))},
    "shaken": lambda: {"model": "hydrogen", "input": geometry(shaken(chain(240, 1.9, 0.16)))},
    "polyene": lambda: {"model": "ppp", "input": geometry(chain(240, 2.65, 0.04), "C")},
    "diagonal": lambda: HUBBARD,
    "sparse": lambda: HUBBARD | {"v": 1, "charge": 21},
    "npz": lambda: {"input": matrices(hydrogen(ring(242)), "a.npz")},
    "hdf5": lambda: {"input": matrices(hydrogen(chain(240, 1.9, 0.16)), "a.h5")},
    "flake": lambda: {
        "model": "ppp",
        "input": geometry(lattice("honeycomb", 11, bond=2.65).positions, "C"),
    },
}


@pytest.mark.parametrize("name", JOBS)
def test_an_outline_is_planned_as_the_whole_hamiltonian_is(name, small_outlines):
    settings = parse_settings(JOBS[name](), str)
    outline, whole = setup_for_plan(settings, Team()), build_problem(settings, Team()).setup
    ours, true = outline.hamiltonian, whole.hamiltonian
    assert isinstance(ours, GridOutline) and not isinstance(true, GridOutline)
    assert (ours.describe(), ours.nelec) == (true.describe(), true.nelec)
    assert ours.kernel.cost == pytest.approx(true.kernel.cost, rel=0.02)
    assert outline.workload.digits == pytest.approx(whole.workload.digits)
    found, exact = (replace(x.workload, spectrum=estimate_spectrum(x)) for x in (outline, whole))
    assert found.nodes == pytest.approx(exact.nodes, abs=1)


@pytest.mark.slow
def test_a_large_job_is_planned_and_refused_without_its_matrices(brpa):
    tracemalloc.start()
    try:
        plan = brpa.json("plan", RING, "15002 --ranks 1024 --ranks-per-node 32")
        error = brpa.error("run", RING, "15002 --max-memory 8GB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert plan["algorithm"] == "cubic" and "but max_memory is 8" in error
    assert plan["memory_per_node"] < 64e9 * (15002 / 10002) ** 2
    assert peak < 8 * 15002**2 / 4


@pytest.mark.collective
def test_only_a_finished_job_needs_no_room(small_outlines, brpa, team):
    job = ["run", RING, "102 --method hf -o a.h5"]
    brpa(*job)
    again = brpa(*job, "--max-memory 1MB")
    refused = brpa(*job, "--max-memory 1MB --overwrite", status=2)
    if team.is_root:
        assert "holds this result already" in again.out and "would fit with" in refused.err


def test_a_large_job_keeps_its_errors(small_outlines):
    with pytest.raises(InputError, match=r"nelec = \(270, 270\) is impossible"):
        setup_for_plan(parse_settings(HUBBARD | {"charge": -300}, str), Team())
    points = chain(2500)
    points[2200] = points[7] + 0.01
    with pytest.raises(InputError, match="atoms 8 and 2201 overlap"):
        hydrogen(points)


@pytest.mark.parametrize("algorithm", ["quartic", "quintic"])
def test_the_plan_holds_the_exchange_where_the_run_does(algorithm, brpa, monkeypatch):
    held, hold = [], ExchangeModel.hold
    monkeypatch.setattr(ExchangeModel, "hold", lambda *x: held.append(hold(*x)))
    job = [RING, "62 --algorithm", algorithm]
    brpa("run", *job)
    assert ("evaluated two or three times" in brpa("plan", *job).out) == bool(held)
    assert len(held) <= 3


def test_efficiency_falls_to_a_half_at_the_most_useful_ranks():
    small, large = (Setup(hydrogen(ring(size)), Options()) for size in (14, 402))
    rate = 4e10

    def plan(setup, ranks):
        return Plan(setup, ranks, min(ranks, 4))

    most = plan(large, 1).most_useful_ranks(rate, 4)
    assert plan(small, 1).most_useful_ranks(rate, 4) <= 2 < most
    assert plan(large, 1).efficiency(rate) == 1
    assert plan(large, most).efficiency(rate) >= 0.5 > plan(large, 2 * most).efficiency(rate)
    speedup = plan(large, 1).seconds(rate) / plan(large, most).seconds(rate)
    assert math.isclose(speedup, most * plan(large, most).efficiency(rate))


def test_another_name_for_the_electrons_is_not_passed_over(brpa):
    np.savez("a.npz", h=-np.eye(2)[::-1], v=np.eye(2), n_elec=1)
    assert "n_elec would not be read; give it as nelec" in brpa.error("run a.npz")
