import logging

import numpy as np
import pytest

import brpa_mpi
from brpa_mpi import GridHamiltonian, solve
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ring
from brpa_mpi.scf import brueckner, mixing
from tests import reference, systems

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("algorithm", ["cubic", "quartic", "quintic", "conventional", "contour"])
def test_the_energy_does_not_depend_on_the_ranks(algorithm):
    from mpi4py import MPI

    hamiltonian = systems.cluster(1, 5)
    together = solve(hamiltonian, "brpa", algorithm, 1e-5)
    alone = solve(hamiltonian, "brpa", algorithm, 1e-5, comm=MPI.COMM_SELF)
    assert (alone.ranks, together.ranks) == (1, MPI.COMM_WORLD.size)
    assert together.e_tot == pytest.approx(alone.e_tot, abs=1e-9)
    assert set(MPI.COMM_WORLD.allgather(together.e_tot)) == {together.e_tot}


@pytest.mark.parametrize(("method", "amplitudes"), [("brpa", "ring"), ("sc-mp2", "first-order")])
def test_the_result_solves_the_brueckner_equations(method, amplitudes):
    hamiltonian = systems.cluster(2, 7)
    result = solve(hamiltonian, method, tol=1e-9)
    eri, nelec = reference.grid_integrals(hamiltonian.v), hamiltonian.nelec
    exact = reference.correlation(
        hamiltonian.h, eri, nelec, result.mo_energy, result.mo_coeff, amplitudes
    )
    rho = [c[:, :n] @ c[:, :n].T for c, n in zip(result.mo_coeff, nelec, strict=True)]
    energy = hamiltonian.e0
    for spin, f0 in enumerate(reference.fock_matrices(hamiltonian.h, eri, rho)):
        sigma, coeff = exact.sigma[spin], result.mo_coeff[spin]
        half = (sigma + (np.eye(7) - rho[spin]) @ sigma @ rho[spin]) / 2
        assert result.self_energy[spin] == pytest.approx(half + half.T, abs=1e-8)
        fock = f0 + half + half.T
        assert fock @ coeff == pytest.approx(coeff * result.mo_energy[spin], abs=1e-8)
        energy += np.vdot(rho[spin], hamiltonian.h + fock) / 2
    assert result.e_tot == pytest.approx(energy, abs=7e-9)


@pytest.mark.parametrize("algorithm", ["cubic", "quintic"])
@pytest.mark.parametrize(("scale", "shift"), [(27.2, 0), (1e-3, 0), (1, 300), (27.2, -1000)])
def test_tol_holds_in_any_unit_and_for_any_zero(scale, shift, algorithm):
    base, tol = systems.cluster(3), 1e-8
    exact = scale * solve(base, "brpa", "quintic", 1e-9).e_tot + 8 * shift
    moved = GridHamiltonian(scale * base.h + shift * np.eye(8), scale * base.v, 8, scale * base.e0)
    assert solve(moved, "brpa", algorithm, tol).e_tot == pytest.approx(exact, abs=8 * tol)


def test_distant_systems_add_up():
    part = chain(4, 2.0, 0.2) + np.random.default_rng(0).normal(size=(4, 3)) / 5
    whole = solve(hydrogen(np.vstack([part, part + 1e5])), algorithm="cubic", tol=1e-8)
    assert whole.e_tot == pytest.approx(2 * solve(hydrogen(part), tol=1e-9).e_tot, abs=8e-8)


@pytest.mark.parametrize("nelec", [(1, 0), (0, 1), (0, 0), (5, 5), (5, 0)])
def test_no_correlation_without_a_pair_to_excite(nelec):
    model = systems.cluster(4, 5)
    result = solve(GridHamiltonian(model.h, model.v, nelec), "brpa")
    assert result.e_corr == pytest.approx(0, abs=1e-7)
    if sum(nelec) == 1:
        assert result.e_tot == pytest.approx(np.linalg.eigvalsh(model.h)[0], abs=1e-7)


def test_no_interaction():
    model = hubbard(lattice("chain", 6), 0.0)
    for algorithm in ("cubic", "quartic", "quintic", "conventional", "contour"):
        found = solve(model, "brpa", algorithm).e_tot
        assert found == pytest.approx(2 * np.linalg.eigvalsh(model.h)[:3].sum(), abs=1e-12)


def test_a_ring_stays_symmetric_unless_asked():
    model = hydrogen(ring(14).round(6))
    symmetric, broken = solve(model, "hf"), solve(model, "hf", unrestricted=True)
    assert symmetric.e_tot == pytest.approx(-7.34948084, abs=1e-6)
    assert broken.e_tot < symmetric.e_tot - 1e-3


def test_the_antiferromagnet_matches_its_gap_equation():
    u, size = 4.0, 4
    model = hubbard(lattice("square", size, periodic=True), u)
    with pytest.raises(brpa_mpi.NoGapError, match="closed shells hold 10 and 22 electrons"):
        solve(model, "hf")
    cosines = np.cos(2 * np.pi * np.arange(size) / size)
    band, field = 2 * np.add.outer(cosines, cosines), 1.0
    for _ in range(200):
        field = u / 2 * np.mean(field / np.hypot(band, field))
    result = solve(model, "hf", unrestricted=True)
    energy = size**2 * (u / 4 + field**2 / u) - np.hypot(band, field).sum()
    assert (result.e_tot, result.gap) == pytest.approx((energy, 2 * field), abs=1e-8)
    assert result.spin_squared > 3


def test_frozen_orbitals_stay_those_of_the_reference():
    model = systems.cluster(5)
    hf, frozen = solve(model, "hf"), solve(model, "brpa", frozen=[0, 7])
    overlaps = np.abs(hf.mo_coeff[0].T @ frozen.mo_coeff[0]).diagonal()
    assert overlaps[[0, 7]] == pytest.approx(1, abs=1e-12)
    assert solve(model, "brpa").e_corr < frozen.e_corr < 0
    assert solve(model, "mp2", frozen=4).e_corr == 0


def test_the_fallback_starts_by_itself(monkeypatch, caplog, team):
    model = systems.cluster(6)
    expected = solve(model, "brpa", tol=1e-8).e_tot
    # A first strategy that steps the wrong way must stall.
    monkeypatch.setattr(brueckner, "DAMPINGS", (mixing.Damping(0.0), *brueckner.DAMPINGS[1:]))
    with caplog.at_level(logging.WARNING):
        assert solve(model, "brpa").e_tot == pytest.approx(expected, abs=8e-7)
    assert "level shift" in caplog.text or not team.is_root


def test_hartree_fock_converges_where_charge_sloshes():
    rng = np.random.default_rng(2)
    model = hydrogen(lattice("cubic", 3, bond=2.2).positions + 0.2 * rng.normal(size=(27, 3)), 1)
    result = solve(model, "hf")
    occupied = result.mo_coeff[0][:, :13]
    (fock,) = model.fock([occupied @ occupied.T])
    assert fock @ result.mo_coeff[0] == pytest.approx(
        result.mo_coeff[0] * result.mo_energy[0], abs=1e-8
    )


def test_failures_raise_and_say_what_to_try():
    model = systems.cluster(7)
    with pytest.raises(brpa_mpi.ConvergenceError, match="Raise max_cycle"):
        solve(model, "brpa", max_cycle=2)
    with pytest.raises(brpa_mpi.NoGapError, match="degenerate"):
        solve(hydrogen(ring(8)), "mp2")
    with pytest.raises(brpa_mpi.NoGapError, match="out of order"):
        solve(model, "mp2", orbitals=(-np.arange(8), np.eye(8)))
    with pytest.raises(brpa_mpi.AccuracyError, match="out of reach"):
        solve(GridHamiltonian(1e9 * model.h, 1e9 * model.v, 8), "rpa", tol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "brap"}, "did you mean 'brpa'"),
        ({"algorithm": "fast"}, "unknown algorithm"),
        ({"tol": 1e-12}, "tol must lie"),
        ({"tol": float("nan")}, "tol must lie"),
        ({"unrestricted": False}, "no restricted solution"),
        ({"frozen": 9}, "only 4 orbitals are occupied"),
        ({"frozen": [7]}, "does not exist"),
        ({"frozen": -1}, "frozen must be"),
        ({"method": "mp2", "verify": True}, "verify"),
        ({"method": "rpa+ac-sosex", "algorithm": "contour"}, "defines no"),
        ({"orbitals": (np.arange(7), np.ones((7, 7)))}, "not orthonormal"),
        ({"max_memory": 1}, "would fit with"),
        ({"comm": "world"}, "comm must be"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(brpa_mpi.InputError, match=cause):
        solve(systems.cluster(0, 7), **options)
