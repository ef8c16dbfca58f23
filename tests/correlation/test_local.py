"""The local exchange, against brute force where nothing is local, and quintic where much is."""

import logging
from functools import cache

import numpy as np
import pytest

from brpa_mpi import FactorisedHamiltonian, GridHamiltonian, solve
from brpa_mpi.correlation.algorithms import choose_algorithm, create_algorithm
from brpa_mpi.correlation.exchange.local import algorithm
from brpa_mpi.correlation.exchange.local.localisation import localising_rotation
from brpa_mpi.correlation.exchange.local.terms import Denominator
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.workload import Workload
from brpa_mpi.errors import Interrupted
from brpa_mpi.hamiltonian.kernels import DiagonalKernel
from brpa_mpi.models import chain, hydrogen
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.coarse_times import spectrum
from tests import systems

SMALL = {
    "open shell": lambda: systems.irregular(1),
    "empty spin": lambda: systems.irregular(5, nelec=(2, 0)),
    "two sites": lambda: systems.irregular(7, 2, (1, 1), restricted=True),
    "hubbard U = 8t": lambda: systems.hubbard_ring(10, 8.0, np.random.default_rng(8)),
    "gap 1e-3": lambda: systems.irregular(4, gap=1e-3),
    "a plasmon far above the band": lambda: systems.irregular(2, 2, (1, 1), 2.1, 0.18, True),
    "strong screening": lambda: systems.irregular(11, 8, (3, 3), 2.0, 0.003, True),
    "indefinite metric": lambda: systems.factorised(0),
    "B of low rank": lambda: systems.factorised(1, 14, 2, (2, 2), restricted=True),
}


@cache
def insulator(sites=104):
    """A crooked chain of hydrogen molecules, on orbitals that are not quite Hartree-Fock's."""
    rng = np.random.default_rng(0)
    model = hydrogen(chain(sites, 2.2, 0.3) + 0.1 * rng.normal(size=(sites, 3)))
    e, c = np.linalg.eigh(model.fock([np.eye(sites) / 2])[0])
    e[sites // 2 :] += 0.2
    return model, Channel(0, 2, *np.hsplit(c, 2), *np.split(e, 2), np.zeros(0))


def run(name, runtime, tol=1e-6, amplitudes="ring", sites=104):
    model, channel = insulator(sites)
    solver = create_algorithm(name, model, Request(amplitudes, True, False, tol * sites), runtime)
    found = solver([channel])
    return (found.direct + found.exchange) / sites, solver.sizes


def water_workload(waters, sigma=False):
    sizes_only = FactorisedHamiltonian(np.eye(2), np.ones((1, 2, 2)), 2)
    sizes_only.size, sizes_only.nelec = 24 * waters, (5 * waters, 5 * waters)
    sizes_only.kernel = DiagonalKernel(np.ones(84 * waters))
    request = Request("ring", True, sigma, 1e-6 * waters)
    return Workload(sizes_only, [(4 * waters, 19 * waters)], request, 1)


@cache
def exact(amplitudes="ring", sites=104):
    return run("quintic", Runtime(Team()), 1e-10, amplitudes, sites)[0]


@pytest.mark.collective
@pytest.mark.parametrize("tol", [1e-5, 1e-8])
@pytest.mark.parametrize("amplitudes", ["first-order", "ring"])
@pytest.mark.parametrize("name", SMALL)
def test_against_brute_force(name, amplitudes, tol):
    assert SMALL[name]().errors("local", amplitudes, tol, sigma=False)[0] < 1


@pytest.mark.collective
@pytest.mark.parametrize(("amplitudes", "tol"), [("ring", 1e-6), ("first-order", 1e-8)])
def test_an_insulator_is_truncated_within_tol_and_alike_on_any_ranks(amplitudes, tol, team):
    energy, sizes = run("local", Runtime(team), tol, amplitudes)
    assert abs(energy - exact(amplitudes)) < tol
    assert sizes["virtuals of an orbital"] < 26
    if team.size > 1:
        assert energy == pytest.approx(run("local", Runtime(Team()), tol, amplitudes)[0], abs=1e-12)


def test_a_threshold_that_is_too_coarse_is_found_out(monkeypatch, caplog):
    monkeypatch.setattr(algorithm, "_FIRST_THRESHOLD", 30.0)
    with caplog.at_level(logging.INFO):
        energy, _ = run("local", Runtime(Team()), 1e-7, sites=40)
    assert caplog.text.count("the truncation errs") > 1
    assert abs(energy - exact(sites=40)) < 1e-7


@pytest.mark.collective
@pytest.mark.parametrize("other_orbitals", [False, True])
def test_a_later_pass_resumes_unless_its_orbitals_differ(other_orbitals, team, monkeypatch):
    monkeypatch.setattr(algorithm, "_FIRST_THRESHOLD", 30.0)
    saved, sum_over, labels = [], Runtime.sum_over, []

    def stopping(self, label, *arguments):
        labels.append(label)
        self.wants_stop = lambda: bool(self.save_partial) and "step 0" not in label
        return sum_over(self, label, *arguments)

    monkeypatch.setattr(Runtime, "sum_over", stopping)
    with pytest.raises(Interrupted):
        run("local", Runtime(Team(), save_partial=saved.append), 1e-7, sites=40)
    assert saved[-1].done.sum() == 1
    if other_orbitals:
        monkeypatch.setattr("brpa_mpi.correlation.exchange.local.localisation.POTENTIALS", 50)
    labels.clear()
    runtime = Runtime(team, resume_from=saved[-1])
    assert abs(run("local", runtime, 1e-7, sites=40)[0] - exact(sites=40)) < 1e-7
    assert not any("step 0" in label for label in labels)
    assert (runtime.resume_from is not None) == other_orbitals


def test_localisation_finds_orbitals_that_share_no_virtual_function():
    rng = np.random.default_rng(0)
    excited = np.kron(np.eye(12), np.ones(3))[:, :, None] * rng.normal(size=(12, 36, 20))
    mixing = np.linalg.qr(rng.normal(size=(12, 12))).Q
    found = localising_rotation(np.tensordot(mixing, excited, axes=1))
    assert np.abs(mixing.T @ found).max(axis=0) == pytest.approx(1, abs=1e-4)


def test_the_terms_add_up_to_the_denominator():
    w = np.sort(10 ** np.random.default_rng(0).uniform(-1, 1, 50))
    denominator = Denominator.of(spectrum(w[0], w[-1], w, 1 / w)).truncated(1e-10)
    g = denominator.functions(w)
    assert g.T * denominator.strengths @ g * np.add.outer(w, w) == pytest.approx(1, abs=1e-6)


def test_no_interaction_gives_no_exchange():
    free = GridHamiltonian(np.diag(np.arange(4.0)), np.zeros((4, 4)), 4)
    assert solve(free, "mp2", "local").e_corr == 0


@pytest.mark.parametrize("method", ["brpa", "rpa+ac-sosex"])
def test_methods_without_a_local_form_say_so(method, caplog):
    model = systems.cluster(0, 6)
    assert solve(model, method, "local").e_tot == solve(model, method, "quintic").e_tot
    assert caplog.text.count("runs as quintic") == 1


@pytest.mark.parametrize(
    ("waters", "sigma", "expected"),
    [(8, False, "quintic"), (24, False, "local"), (24, True, "quintic")],
)
def test_auto_takes_it_for_the_energy_of_a_large_molecule(waters, sigma, expected):
    assert choose_algorithm("auto", water_workload(waters, sigma)) == expected


@pytest.mark.slow
@pytest.mark.parametrize(("spin", "basis", "xc"), [(1, "6-31g", None), (0, "6-31+g", "pbe")])
def test_molecules_stay_within_tol(spin, basis, xc):
    pytest.importorskip("pyscf")
    from tools.accuracy.local_exchange import Molecule, alkane

    errors = Molecule(alkane(4)[: 14 - spin], basis, spin, xc).errors("rpa+sosex", [1e-5, 1e-8])
    assert max(abs(error) for error, _ in errors) < 1


@pytest.mark.slow
def test_a_stretched_hydrogen_bond_stays_smooth():
    pytest.importorskip("pyscf")
    from tools.accuracy.local_exchange import stretched_bond

    errors = stretched_bond([0, 0.1, 0.2, 1.5], 1e-5, waters=3)
    assert np.ptp(errors) < 0.2
