"""Appendix B of the paper."""

import numpy as np
import pytest

from brpa_mpi import solve
from brpa_mpi.models import hydrogen_model
from brpa_mpi.models.h2 import H2, table

ROWS = table()[:-1]
BONDING = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def fitted(r):
    (row,) = ROWS[ROWS["r"] == r]
    return H2.fit(r, row["hf"], row["mp2"], row["exact"])


def test_the_fit_returns_its_energies_and_the_tables_parameters():
    for row in ROWS:
        model = fitted(row["r"])
        for method in ("hf", "mp2", "exact"):
            assert model.energy(method) == pytest.approx(row[method], abs=1e-12)
        assert (model.t, model.mu, model.v) == pytest.approx(
            row[["t", "mu", "v"]].item(), abs=1.6e-4
        )


def test_the_pairwise_functions_match_the_table():
    r = ROWS["r"]
    assert hydrogen_model.hopping(r) == pytest.approx(ROWS["t_pairwise"], abs=6e-6)
    assert hydrogen_model.interaction(r) == pytest.approx(ROWS["v_pairwise"], abs=6e-6)
    assert hydrogen_model.level_shift(r) - 0.5 == pytest.approx(ROWS["mu_pairwise"], abs=6e-6)


@pytest.mark.parametrize("method", ["hf", "mp2", "brpa"])
@pytest.mark.parametrize(
    ("r", "broken"),
    [(1.3, False), (5.0, False), (16.0, False), (1.3, True), (5.0, True), (16.0, True)],
)
def test_the_program_matches_the_closed_forms(r, broken, method):
    model = fitted(r)  # at 16 bohr t < 0, and the bonding orbital is not the lowest of h
    result = solve(model.hamiltonian(), method, tol=1e-9, unrestricted=broken, guess=BONDING)
    assert result.e_tot == pytest.approx(model.energy(method, broken), abs=2e-9)
    assert result.gap == pytest.approx(model.gap(method, broken), abs=1e-7)


def test_rpa_sosex_is_exact_at_the_optimised_gap_below_3_7_bohr():
    for r in (1.3, 3.5):
        model = fitted(r)
        orbitals = ([0, model.optimised_gap()], BONDING)
        result = solve(model.hamiltonian(), "rpa+sosex", tol=1e-9, orbitals=orbitals)
        assert result.e_tot == pytest.approx(model.energy("exact"), abs=2e-9)
    assert np.isnan(fitted(4.0).optimised_gap())
