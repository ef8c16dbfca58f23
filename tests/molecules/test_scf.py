"""The SCF on a corrected quick potential ends where PySCF's own does."""

from pathlib import Path

import numpy as np
import pytest

from brpa_mpi import InputError, budget
from brpa_mpi.errors import Interrupted
from brpa_mpi.job.build import build_problem
from brpa_mpi.job.planning import Plan
from brpa_mpi.job.session import calculate
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from tests.launch import JOBS

pytest.importorskip("pyscf")

from pyscf import gto, qmmm, scf

from brpa_mpi.molecules.coulomb_exchange import CoulombExchange
from brpa_mpi.pyscf import BRPA, SOSEX, parallel_scf

WATER = "O 0 0 0; H 0 -0.757 0.587; H 0 0.757 0.6"
slow = pytest.mark.slow


def water(**options):
    return gto.M(atom=WATER, basis="6-31g", verbose=0, **options)


def small_grid(mf):
    mf.grids.atom_grid = (25, 50)
    return mf


CASES = {
    "rhf": lambda: water(symmetry=True).RHF(),
    "uhf": lambda: water(charge=1, spin=1).UHF(),
    "rohf": lambda: water(charge=1, spin=1).ROHF(),
    "fitted": lambda: water().RHF().density_fit(),
    "no memory": lambda: water().RHF().set(max_memory=0),
    "embedded": lambda: qmmm.mm_charge(water().RHF().x2c(), [[0, 0, 3]], [1]),
    "one electron": lambda: scf.uhf.UHF(gto.M(atom="H", basis="cc-pvdz", spin=1, verbose=0)),
    "pbe": lambda: small_grid(water().RKS(xc="pbe")),
    "fitted uks": lambda: small_grid(water(charge=1, spin=1).UKS(xc="pbe0")).density_fit(),
    "range-separated": lambda: small_grid(water().RKS(xc="camb3lyp")),
}


@pytest.mark.collective
@pytest.mark.parametrize(
    "case", [*list(CASES)[:8], *(pytest.param(x, marks=slow) for x in list(CASES)[8:])]
)
def test_the_wrapped_scf_ends_at_pyscfs_solution(case):
    mf = CASES[case]()
    found = parallel_scf(mf).run(conv_tol_grad=1e-7)
    assert found.converged and mf.mo_coeff is None
    density = found.make_rdm1()
    potential = mf.get_veff(dm=density)
    fock = mf.get_fock(vhf=potential, dm=density)
    assert found.e_tot == pytest.approx(mf.energy_tot(density, vhf=potential), abs=1e-9)
    assert np.linalg.norm(mf.get_grad(found.mo_coeff, found.mo_occ, fock)) < 2e-7
    levels = np.sum(found.mo_coeff * (np.asarray(fock) @ found.mo_coeff), axis=-2)
    assert np.array(found.mo_energy) == pytest.approx(levels, abs=2e-7)


@pytest.mark.collective
def test_the_wrapped_scf_feeds_the_methods():
    wrapped, plain = parallel_scf(water().RHF()), water().RHF()
    for method in (SOSEX, BRPA):
        energies = [method(mf.run(conv_tol=1e-13)).run().e_tot for mf in (wrapped, plain)]
        assert energies[0] == pytest.approx(energies[1], abs=1e-7)


def test_two_exact_builds_are_enough(monkeypatch):
    accurate, calls = CoulombExchange.accurate, []
    monkeypatch.setattr(CoulombExchange, "accurate", lambda *a: calls.append(1) or accurate(*a))
    assert parallel_scf(water().RHF()).run(conv_tol_grad=3e-7).converged
    assert len(calls) == 2


def test_a_useless_fit_is_abandoned(monkeypatch):
    poor = gto.M(atom=WATER, basis=[[0, [0.5, 1.0]]], verbose=0), "poor"
    monkeypatch.setattr(CoulombExchange, "fitting_set", poor)
    found = parallel_scf(water().RHF()).run(conv_tol=1e-11)
    assert found.converged
    assert found.e_tot == pytest.approx(water().RHF().kernel(), abs=1e-8)


@pytest.mark.collective
def test_what_cannot_be_split_is_refused():
    fitted = water().RHF().density_fit()
    for mf, cause in [
        (fitted.density_fit(only_dfj=True), "only_dfj"),
        (fitted.copy().set(get_veff=fitted.get_veff), "its own get_veff"),
        (fitted.copy().set(max_memory=0.01), "mf.max_memory"),
        (fitted.newton(), "newton"),
    ]:
        with pytest.raises(InputError, match=cause):
            parallel_scf(mf).run()


@pytest.mark.collective
def test_checkpoints_are_saved_on_all_ranks_and_one_rank_can_stop_the_scf(team):
    settings = {"input": JOBS / "water.xyz", "basis": "6-31g", "method": "hf"}
    reference, saved = build_problem(settings, team).start.reference, []
    stops = Runtime(team, checkpoint_seconds=0)
    stops.wants_stop = lambda: team.rank == team.size - 1 and len(saved) == 5
    with pytest.raises(Interrupted):
        reference(stops, None, saved.append)
    assert len(saved) == 5
    expected = gto.M(atom=str(settings["input"]), basis="6-31g", verbose=0).RHF().kernel()
    assert reference(Runtime(team), saved[-1], saved.append)[1] == pytest.approx(expected, abs=1e-8)
    assert len(saved) == 5


def test_the_estimates_compute_no_integrals_and_fall_with_the_ranks(team, monkeypatch):
    settings = {"input": JOBS / "pentacene.xyz", "basis": "cc-pvdz", "method": "hf"}
    monkeypatch.setattr(CoulombExchange, "accurate", None)
    monkeypatch.setattr(CoulombExchange, "fitted", None)
    exact, fitted = (
        build_problem(settings | {"density_fit": fit}, team).setup for fit in (False, True)
    )
    slow, quick, split = (
        Plan(setup, ranks, 1) for setup, ranks in ((exact, 1), (fitted, 1), (fitted, 8))
    )
    times = [plan.seconds(4e10) for plan in (slow, quick, split)]
    assert times[0] > 2 * times[1] > 6 * times[2]
    assert quick.node_bytes > 1.5 * split.node_bytes


@pytest.mark.parametrize(
    ("symbols", "bonds", "basis"),
    [
        ("H" + "C" * 8 + "H", [1.06, *[1.21, 1.37] * 3, 1.21, 1.06], "sto-3g"),
        ("H" * 14, [0.9] * 13, "sto-3g"),
        pytest.param("H" * 10, [0.8, 1.9] * 4 + [0.8], "aug-cc-pvdz", marks=slow),
    ],
    ids=["conjugated", "nearly a metal", "nearly dependent"],
)
def test_the_pairs_left_out_keep_their_share_of_tol(symbols, bonds, basis, folder, monkeypatch):
    heights = np.cumsum([0, *bonds])
    lines = [f"{symbol} 0 0 {z}\n" for symbol, z in zip(symbols, heights, strict=True)]
    Path("chain.xyz").write_text(f"{len(lines)}\n\n" + "".join(lines))
    settings = {"input": Path("chain.xyz"), "basis": basis, "density_fit": True, "method": "mp2"}

    def run():
        problem = build_problem(settings, Team())
        pairs = problem.setup.hamiltonian.coulomb_exchange.pairs
        return calculate(problem, Runtime(Team())), pairs.count

    found, fewer = run()
    monkeypatch.setattr("brpa_mpi.molecules.three_index._NEGLIGIBLE_OVERLAP", 1e-100)
    expected, all_pairs = run()
    assert fewer < 0.98 * all_pairs
    assert abs(found.e_tot - expected.e_tot) < budget.INTEGRALS.allowed(1e-7 * sum(found.nelec))
