import numpy as np
import pytest

from brpa_mpi import ConvergenceError, NoGapError, solve
from brpa_mpi.errors import Interrupted
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ring
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf import guess, hartree_fock, space, trust_region
from brpa_mpi.scf.hartree_fock_cost import hartree_fock_cost
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.rotations import Expansion
from brpa_mpi.scf.setup import Setup
from tests import systems
from tests.launch import JOBS, ROOT
from tools.accuracy import hartree_fock as survey
from tools.benchmarks.geometries import shaken_chain, shaken_cluster

SEARCHES = {
    "chain": (lambda: survey.random_model(3), None),
    "antiferromagnet": (lambda: hubbard(lattice("square", 6), 4.0), True),
    "one spin": (lambda: hydrogen(ring(6), 4, 2), None),
    "factorised": (lambda: systems.factorised(1, 36, nelec=(3, 2)).hamiltonian, None),
}


@pytest.mark.collective
@pytest.mark.parametrize("canonical", [True, False])
@pytest.mark.parametrize("restricted", [True, False])
def test_the_expansion_matches_finite_differences(restricted, canonical, team):
    system = systems.irregular(0, 40, (17, 17 if restricted else 35), restricted=restricted)
    rows, orbitals = Rows(team, 40), Orbitals(np.array(system.energies), np.array(system.coeffs))
    state = space.determinant(system.hamiltonian, rows, orbitals)
    point = Expansion(system.hamiltonian, rows, state, lambda: None, canonical)
    y = 1e-4 * point.couplings(guess.noise(rows, len(state.focks)))
    ahead, behind = ((point.rotated(x).energy - state.energy) / point.unit for x in (y, -y))
    assert (ahead - behind) / 2 == pytest.approx(team.total(y @ point.gradient), rel=1e-5)
    assert ahead + behind == pytest.approx(team.total(y @ point.hessian(y)), rel=1e-5)


@pytest.mark.collective
def test_noise_is_symmetric_and_the_same_on_any_ranks(team):
    rows, whole = Rows(team, 70), guess.noise(Rows(Team(), 70), 2)
    assert np.array_equal(guess.noise(rows, 2), rows.part(whole))
    assert np.array_equal(whole, whole.mT)
    assert np.linalg.norm(whole, 2, axis=(1, 2)) == pytest.approx(1, abs=0.15)


@pytest.mark.collective
@pytest.mark.parametrize("name", SEARCHES)
def test_the_ranks_do_not_change_a_search(name, monkeypatch):
    from mpi4py import MPI

    build, unrestricted = SEARCHES[name]
    alone = solve(build(), "hf", unrestricted=unrestricted, comm=MPI.COMM_SELF)
    together = solve(build(), "hf", unrestricted=unrestricted)
    assert [x.energy for x in together.history] == [x.energy for x in alone.history]
    monkeypatch.setattr(hartree_fock, "SPLIT_FROM", 0)
    split = solve(build(), "hf", unrestricted=unrestricted)
    assert (split.e_tot, split.gap) == pytest.approx((alone.e_tot, alone.gap), abs=1e-8)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 11, 154])
def test_random_systems_converge(seed):
    pytest.importorskip("pyscf")
    run = survey.counted_run(survey.random_model(seed))
    assert run.cycles <= 100
    assert run.residual < 1e-8


def test_edge_states(brpa):
    path = ROOT / "tests/data/edge_states.xyz"
    table = brpa("run", path, "--model hydrogen --method hf -o a.h5").out
    result = brpa.json("show a.h5")
    assert result["e_hf"] == pytest.approx(-69.715497, abs=1e-6)
    assert result["gap"] == pytest.approx(0.0042, abs=5e-5)
    assert 0 < table.count("\nhf  ") <= 100


def test_a_charged_flake(brpa):
    table = brpa("run", JOBS / "flake.toml", "--charge 1 --method hf -o a.h5").out
    assert 0 < table.count("\nhf  ") <= 100


@pytest.mark.parametrize("cycles", [4, 50])
def test_a_rounded_ring_stays_at_its_saddle_point(cycles, monkeypatch):
    """After four cycles of DIIS, Newton's steps must finish the work."""
    monkeypatch.setattr(hartree_fock, "_MOST_DIIS_CYCLES", cycles)
    assert solve(hydrogen(ring(30).round(6)), "hf").e_tot == pytest.approx(-15.80019314, abs=2e-6)


def test_a_gapped_chain_takes_one_diagonalisation_a_cycle(monkeypatch):
    calls, eigh = [], linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda *x: calls.append(1) or eigh(*x))
    model = hydrogen(chain(120, 2.1, 0.2) + 0.1 * np.random.default_rng(0).normal(size=(120, 3)))
    result = solve(model, "hf")
    assert len(calls) - 1 == len(result.history) <= 30
    calls.clear()
    assert len(solve(model, "hf", guess=result.mo_coeff[0]).history) == len(calls) == 1


LARGE = {
    "chain": lambda: hydrogen(shaken_chain(70)),
    "radical": lambda: hydrogen(shaken_cluster(40), spin=2),
    "saddle point": lambda: hydrogen(ring(30).round(4)),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", LARGE)
def test_a_large_grid_finds_the_same_solution_with_few_diagonalisations(name, monkeypatch):
    model, sizes, eigh = LARGE[name](), [], linalg.eigh
    by_diis = solve(model, "hf")
    monkeypatch.setattr(hartree_fock, "SPLIT_FROM", 0)
    monkeypatch.setattr(linalg, "eigh", lambda rows, x: sizes.append(rows.size) or eigh(rows, x))
    result = solve(model, "hf")
    assert result.e_tot == pytest.approx(by_diis.e_tot, abs=1e-10)
    assert result.mo_energy == pytest.approx(by_diis.mo_energy, abs=1e-8)
    assert result.history[-1].gap == result.gap
    coeff = result.mo_coeff
    assert coeff.mT @ coeff - np.eye(model.size) == pytest.approx(0, abs=1e-13)
    focks = model.fock([c[:, :n] @ c[:, :n].T for c, n in zip(coeff, model.nelec, strict=True)])
    assert focks @ coeff == pytest.approx(coeff * result.mo_energy[:, None], abs=1e-9)
    if name == "chain":
        assert sizes == [70, 70, 35, 35]


@pytest.mark.parametrize("searches", [False, True])
def test_the_planned_work_is_near_the_real_one(searches, monkeypatch):
    flops, products, eigh, hessian = [], [], linalg.eigh, Expansion.hessian
    monkeypatch.setattr(
        linalg, "eigh", lambda rows, x: flops.append(len(x) * rows.size**3) or eigh(rows, x)
    )
    monkeypatch.setattr(Expansion, "hessian", lambda *x: products.append(1) or hessian(*x))
    model, options = hydrogen(shaken_chain(200)), {"unrestricted": searches}
    work = Setup(model, Options(method="hf", **options)).workload
    cost, result = hartree_fock_cost(work, searches), solve(model, "hf", **options)
    planned = work.spins * sum(size**3 * count for size, count in cost.diagonalisations)
    assert sum(flops) == pytest.approx(planned, rel=0.3)
    assert len(products) + len(result.history) == pytest.approx(cost.fock_matrices, rel=0.3)


def test_failures_are_named(monkeypatch):
    with pytest.raises(NoGapError, match="has converged"):
        solve(survey.random_model(5), "hf")
    monkeypatch.setattr(trust_region, "MOST_STEPS", 1)
    with pytest.raises(ConvergenceError, match="did not converge"):
        solve(survey.random_model(5), "hf")


def test_a_stop_is_honoured_between_hessian_products(monkeypatch):
    products, hessian = [], Expansion.hessian
    monkeypatch.setattr(Expansion, "hessian", lambda *x: products.append(1) or hessian(*x))
    runtime = Runtime(Team(), wants_stop=lambda: len(products) >= 3)
    solver = hartree_fock.HartreeFock(hydrogen(ring(14)), 2, 1e-7, runtime, lambda *_: None)
    with pytest.raises(Interrupted):
        solver.solve(None, break_symmetry=True)
    assert len(products) == 3
