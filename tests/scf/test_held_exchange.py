"""The Brueckner cycle's held exchange, and its anticipation of the Fock matrix's response."""

from contextlib import suppress

import numpy as np
import pytest

from brpa_mpi import ConvergenceError, solve
from brpa_mpi.correlation.exchange.grid_algorithm import GridAlgorithm
from brpa_mpi.models import hubbard, hydrogen, lattice, ring
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import Orbitals
from brpa_mpi.scf import held_exchange, space
from brpa_mpi.scf.response import expected_response
from tests import systems

pytestmark = pytest.mark.collective

MODELS = {
    "ring": lambda: hydrogen(ring(22)),
    "insulator": lambda: systems.cluster(3, 16),
    "radical": lambda: systems.cluster(4, 11),
    "strong coupling": lambda: hubbard(lattice("chain", 10), 3, v=0.5, disorder=1),
}


@pytest.fixture
def evaluations(monkeypatch):
    """Hold the exchange however small the system. The list gets the request of each evaluation."""
    requests, evaluate = [], GridAlgorithm._exchange

    def counted(self, amplitudes, channels, request):
        requests.append(request)
        return evaluate(self, amplitudes, channels, request)

    monkeypatch.setattr(held_exchange, "_WORTH_HOLDING", 0)
    monkeypatch.setattr(GridAlgorithm, "_exchange", counted)
    return requests


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "brpa") for name in MODELS), ("insulator", "bcc2")]
)
def test_holding_keeps_tol_in_the_energy_and_in_sigma(name, method, evaluations):
    model, tol = MODELS[name](), 1e-7
    found, exact = solve(model, method, "quartic", tol), solve(model, method, "quintic", 1e-9)
    assert found.e_tot == pytest.approx(exact.e_tot, abs=tol * sum(model.nelec))
    assert found.self_energy == pytest.approx(exact.self_energy, abs=tol)
    assert len(evaluations) < found.cycles
    assert name != "ring" or [request.early for request in evaluations] == [True, False]


def test_a_resumed_run_repeats_no_evaluation(evaluations, folder):
    model = MODELS["ring"]()
    whole = solve(model, "brpa", "quartic")
    evaluations.clear()
    for _ in range(2 * whole.cycles):
        with suppress(ConvergenceError):
            resumed = solve(model, "brpa", "quartic", output="a.h5", max_cycle=2)
            break
    assert resumed.cycles_resumed >= 4
    assert [request.early for request in evaluations] == [True, False]
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=22e-7)


def test_the_expected_response_is_that_of_a_small_step(team, monkeypatch):
    """Hartree-Fock in a weak field, against one step that anticipates the response to it."""
    monkeypatch.setattr("brpa_mpi.scf.response._MOST_STEPS", 200)
    model, rows = systems.cluster(4, 11), Rows(team, 11)
    result = solve(model, "hf", tol=1e-9)
    orbitals = Orbitals(result.mo_energy, result.mo_coeff)
    field = 1e-5 * systems.random_symmetric(np.random.default_rng(0), 11)
    plus, minus = (
        solve(type(model)(model.h + x, model.v, model.nelec), "hf", tol=1e-9)
        for x in (field, -field)
    )

    focks = space.matrices(rows, orbitals) + rows.part(field)
    channels = space.ActiveSpace(team, orbitals, model.nelec, 0).channels(orbitals)
    response = rows.whole(expected_response(model, rows, channels, focks, 1e-11))
    plus, minus = (space.matrices(rows, Orbitals(x.mo_energy, x.mo_coeff)) for x in (plus, minus))
    expected = (plus - minus) / 2 - rows.part(field)
    assert np.abs(response).max() > 1e-6
    assert response == pytest.approx(rows.whole(expected), abs=2e-9)
