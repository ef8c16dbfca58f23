"""The sparse exchange: its sums over clusters, what it drops, and when `auto` takes it."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest

from brpa_mpi import GridHamiltonian, solve
from brpa_mpi.correlation.algorithms import choose_algorithm, create_algorithm, cycle_cost
from brpa_mpi.correlation.exchange.sparse.clusters import find_clusters
from brpa_mpi.correlation.request import Request
from brpa_mpi.correlation.workload import Workload
from brpa_mpi.errors import Interrupted
from brpa_mpi.models import hydrogen, ring
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.space import ActiveSpace
from tests import systems
from tools.benchmarks.geometries import shaken_chain, shaken_sheet

TOL = 1e-6


def on_rough_orbitals(hamiltonian, spins=1):
    """Not HF orbitals: those of evenly spread electrons among random levels, with a wider gap."""
    rng, size = np.random.default_rng(0), hamiltonian.size
    (fock,) = hamiltonian.fock([np.eye(size) * sum(hamiltonian.nelec) / 2 / size])
    levels = 0.01 * rng.normal(size=(spins, size, 1)) * np.eye(size)
    orbitals = Orbitals(*np.linalg.eigh(fock + levels))
    for energies, occupied in zip(orbitals.energy, hamiltonian.nelec, strict=False):
        energies[occupied:] += 0.3
    focks = np.array(hamiltonian.fock(list(orbitals.densities(hamiltonian.nelec))))
    active = ActiveSpace(Team(), orbitals, hamiltonian.nelec, 0)
    return hamiltonian, active.channels(orbitals, focks)


@cache
def shuffled_chain(size=104):
    return on_rough_orbitals(hydrogen(np.random.default_rng(1).permutation(shaken_chain(size))))


@cache
def radical_sheet():
    return on_rough_orbitals(hydrogen(shaken_sheet(51)), spins=2)


def evaluate(system, name, runtime, sigma=True, tol=TOL):
    hamiltonian, channels = system
    request = Request("ring", True, sigma, tol * hamiltonian.size, held=sigma)
    algorithm = create_algorithm(name, hamiltonian, request, runtime)
    found = algorithm(channels)
    whole = algorithm.rows.whole(found.sigma) if sigma else None
    return replace(found, sigma=whole), algorithm.sizes


@cache
def exact(system):
    return evaluate(system(), "quartic", Runtime(Team()), sigma=False, tol=1e-9)[0]


@cache
def on_the_same_times(system):
    """The coarse times limit single elements of sigma, and `cubic` shares them."""
    return evaluate(system(), "cubic", Runtime(Team()))[0]


@pytest.mark.collective
@pytest.mark.parametrize("amplitudes", ["first-order", "ring", "adiabatic"])
@pytest.mark.parametrize("nelec", [(4, 2), (4, 4)])
def test_many_small_clusters_against_brute_force(amplitudes, nelec, monkeypatch):
    monkeypatch.setattr("brpa_mpi.correlation.exchange.sparse.clusters.CLUSTER_SITES", 2)
    system = systems.irregular(3, 9, nelec, restricted=nelec == (4, 4))
    assert max(system.errors("sparse", amplitudes, 1e-8, sigma=amplitudes != "adiabatic")) < 1


@pytest.mark.collective
@pytest.mark.parametrize("sigma", [False, True])
@pytest.mark.parametrize("system", [shuffled_chain, radical_sheet])
def test_what_is_dropped_keeps_tol_on_any_number_of_ranks(system, sigma, team):
    found, _ = evaluate(system(), "sparse", Runtime(team), sigma)
    error = abs(found.direct - exact(system).direct) + abs(found.exchange - exact(system).exchange)
    assert error < TOL * system()[0].size
    if sigma:
        assert np.abs(found.sigma - on_the_same_times(system).sigma).max() < 0.5 * TOL
    if team.size > 1:
        alone, _ = evaluate(system(), "sparse", Runtime(Team()), sigma)
        assert found.exchange == pytest.approx(alone.exchange, abs=1e-9)
        assert not sigma or np.abs(found.sigma - alone.sigma).max() < 0.01 * TOL


def test_a_shuffled_chain_is_cut_into_its_segments():
    order = np.random.default_rng(2).permutation(100)
    model = hydrogen(shaken_chain(100)[order])
    clusters = find_clusters(model.h, model.v)
    assert sorted(np.concatenate(clusters)) == list(range(100))
    assert [np.ptp(order[sites]) + 1 for sites in clusters] == [len(sites) for sites in clusters]


def test_the_pairs_of_an_insulator_grow_linearly():
    short, long = (
        evaluate(shuffled_chain(size), "sparse", Runtime(Team()), False)[1]["pairs of clusters"]
        for size in (104, 208)
    )
    assert long < 2.4 * short


def test_sites_without_hopping_or_partners_do_no_harm():
    """A whole cluster of empty sites has no hole orbitals."""
    model, size = systems.cluster(0, 16), 32
    h = np.diag(np.full(size, 2.0))
    h[:16, :16] = model.h
    v = np.pad(model.v, (0, 16)) + 0.1 * np.eye(size)
    padded = GridHamiltonian(h, v, 16)
    found, expected = (solve(padded, "brpa", name, 1e-6) for name in ("sparse", "quintic"))
    assert found.e_tot == pytest.approx(expected.e_tot, abs=16e-6)


@pytest.mark.collective
def test_a_stopped_loop_resumes_on_one_rank(team, monkeypatch):
    monkeypatch.setattr("brpa_mpi.correlation.exchange.sparse.schedule.PAIRS_PER_ITEM", 1)
    hamiltonian, channels = shuffled_chain()
    request, saved, polls = Request("ring", True, True, TOL * 104), [], count()
    runtime = Runtime(team, save_partial=saved.append)
    _, exchange = create_algorithm("sparse", hamiltonian, request, runtime).direct_part(channels)
    runtime.wants_stop = lambda: next(polls) > 0
    with pytest.raises(Interrupted):
        exchange(request)
    assert team.size > 1 or 0 < saved[-1].done.sum() < len(saved[-1].done)
    runtime = Runtime(Team(), resume_from=saved[-1])
    found = create_algorithm("sparse", hamiltonian, request, runtime)(channels)
    assert runtime.resume_from is None
    assert found.exchange == pytest.approx(exact(shuffled_chain).exchange, abs=TOL * 104)
    assert np.abs(found.sigma - on_the_same_times(shuffled_chain).sigma).max() < 0.5 * TOL


def workload(system):
    hamiltonian, channels = system
    request = Request("ring", True, False, 1e-7 * hamiltonian.size)
    return Workload(hamiltonian, [channels[0].transitions.shape], request, 1).given(channels)


def test_auto_foresees_what_is_skipped():
    assert choose_algorithm("auto", workload(shuffled_chain(208))) == "sparse"
    metal, insulator = (
        workload(on_rough_orbitals(hydrogen(ring(302, 1.9, alternation))))
        for alternation in (0.0, 0.2)
    )
    for work, skips in ((metal, False), (insulator, True)):
        unknown = replace(work, spectrum=work.spectrum._replace(locality=None))
        blind, seeing = (cycle_cost("cubic", x)[1].total for x in (unknown, work))
        assert (seeing < 0.6 * blind) == skips


def test_auto_loads_no_compiled_code_for_a_short_run():
    work = workload(on_rough_orbitals(hydrogen(ring(102, 1.8))))
    assert choose_algorithm("auto", work) != "cubic"
