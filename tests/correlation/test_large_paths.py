"""Single precision, fewer terms of L and skipped pairs start at about 100 sites.

Their reference is the quintic algorithm at a tight tol, where they have no effect.
"""

import tracemalloc
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from brpa_mpi import GridHamiltonian
from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.request import Request
from brpa_mpi.models import chain, hydrogen
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team, team_of
from brpa_mpi.result import Orbitals
from brpa_mpi.scf import space

TOL = 1e-6


@cache
def insulator(size=104):
    """A Toeplitz V, but disordered orbitals that are not HF ones."""
    model = hydrogen(chain(size))
    rng = np.random.default_rng(0)
    bonds = np.diag(-0.15 * (np.arange(size - 1) % 2 == 0), 1)
    h = model.h + bonds + bonds.T + np.diag(0.05 * rng.normal(size=size))
    hamiltonian = GridHamiltonian(h, model.kernel, size)
    orbitals = Orbitals(*np.linalg.eigh(hamiltonian.fock([np.eye(size) / 2])))
    focks = np.array(hamiltonian.fock(list(orbitals.densities(hamiltonian.nelec))))
    return hamiltonian, space.ActiveSpace(Team(), orbitals, hamiltonian.nelec, 0).channels(
        orbitals, focks
    )


def evaluate(name, team, tol=TOL, sigma=True, size=104):
    hamiltonian, channels = insulator(size)
    request = Request("ring", exchange=True, sigma=sigma, error=tol * size)
    algorithm = create_algorithm(name, hamiltonian, request, Runtime(team))
    found = algorithm(channels)
    whole = algorithm.rows.whole(found.sigma) if sigma else None
    return replace(found, sigma=whole), algorithm.sizes


@pytest.fixture(scope="module")
def exact():
    return evaluate("quintic", team_of(), 1e-10)[0]


@pytest.mark.collective
@pytest.mark.parametrize(
    ("name", "sigma"), [*product(["cubic", "quartic"], [True, False]), ("quintic", False)]
)
def test_shortcuts_keep_tol_on_any_number_of_ranks(name, sigma, exact, team, monkeypatch):
    monkeypatch.setattr("brpa_mpi.correlation.exchange.tiles.TILE_COLUMNS", 32)
    found, sizes = evaluate(name, team, sigma=sigma)
    assert abs(found.direct - exact.direct) + abs(found.exchange - exact.exchange) < TOL * 104
    if sigma:
        assert np.abs(found.sigma[0] - exact.sigma[0]).max() < 3 * TOL
    if name != "quintic":
        assert sizes["% of pairs"] < 60 if name == "cubic" else sizes["terms of L"] < sizes["nodes"]
    alone, _ = evaluate(name, Team(), sigma=sigma)
    assert abs(found.direct + found.exchange - alone.direct - alone.exchange) < 1e-9


@pytest.mark.parametrize("name", ["cubic", "quartic"])
def test_memory_grows_as_the_square(name):
    evaluate(name, Team())  # imports and compilation
    peaks = []
    for size in (104, 208):
        insulator(size)
        tracemalloc.start()
        evaluate(name, Team(), size=size)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] / peaks[0] < 4.5
