"""The renormalised singles, and the energy divided by spin, against brute force."""

import numpy as np
import pytest

from brpa_mpi import InputError, load, solve
from brpa_mpi.models import chain, hubbard
from tests import reference, systems

pytestmark = pytest.mark.collective


def solved(case, method, algorithm="auto", **options):
    orbitals = case.both_spins(case.energies), case.both_spins(case.coeffs)
    return solve(case.hamiltonian, method, algorithm, 1e-8, orbitals=orbitals, **options)


def plain_singles(case, frozen):
    h, nelec = case.hamiltonian.core(0), case.hamiltonian.nelec
    coeffs = case.both_spins(case.coeffs)
    densities = [c[:, :n] @ c[:, :n].T for c, n in zip(coeffs, nelec, strict=True)]
    focks, energy = reference.fock_matrices(h, case.eri, densities), 0.0
    for c, fock, n in zip(coeffs, focks, nelec, strict=True):
        i, a = c[:, frozen:n], c[:, n:]
        (e_i, u_i), (e_a, u_a) = np.linalg.eigh(i.T @ fock @ i), np.linalg.eigh(a.T @ fock @ a)
        energy -= np.sum((u_i.T @ i.T @ fock @ a @ u_a) ** 2 / (e_a - e_i[:, None]))
    return energy


@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 2)])
def test_singles_add_to_any_method_on_fixed_orbitals(nelec, frozen):
    case = systems.irregular(3, nelec=nelec, strength=0.3, restricted=nelec[0] == nelec[1])
    singles = plain_singles(case, frozen)
    assert singles < -1e-3
    for method in ("hf", "mp2", "rpa+sosex"):
        plain = solved(case, method, frozen=frozen)
        found = solved(case, method, frozen=frozen, singles=True)
        assert (plain.e_singles, found.e_singles) == (0, pytest.approx(singles, abs=1e-11))
        assert found.e_tot == pytest.approx(plain.e_tot + singles, abs=1e-11)
    assert solved(case, "rpt2", frozen=frozen).e_tot == pytest.approx(found.e_tot, abs=1e-11)


def test_singles_are_part_of_a_stored_calculation(folder):
    case = systems.irregular(3, strength=0.3)
    found = solved(case, "mp2", singles=True, output="a.h5")
    stored = load("a.h5")
    assert (stored.e_singles, stored.e_same_spin) == (found.e_singles, found.e_same_spin)
    with pytest.raises(InputError, match="different input"):
        solved(case, "mp2", output="a.h5")
    with pytest.raises(InputError, match="fixed orbitals"):
        solved(case, "brpa", singles=True)


CASES = [
    (method, amplitudes, algorithm)
    for method, amplitudes in (("mp2", "first-order"), ("rpa+sosex", "ring"))
    for algorithm in ("cubic", "quartic", "sparse", "quintic", "local", "conventional")
] + [("rpa+ac-sosex", "adiabatic", "quintic"), ("rpa", "ring", "auto")]


@pytest.mark.parametrize(("method", "amplitudes", "algorithm"), CASES)
@pytest.mark.parametrize("nelec", [(3, 3), (4, 2), (3, 0)])
def test_the_energy_of_opposite_spins(nelec, method, amplitudes, algorithm):
    case = systems.irregular(5, nelec=nelec, restricted=nelec[0] == nelec[1])
    found = solved(case, method, algorithm)
    assert found.e_opposite_spin == pytest.approx(case.exact(amplitudes).opposite_spin, abs=6e-8)
    assert found.e_same_spin + found.e_opposite_spin == pytest.approx(found.e_corr, abs=1e-12)


@pytest.mark.parametrize("method", ["rpa", "rpa+sosex"])
def test_opposite_spins_where_the_direct_energy_is_an_integral(method):
    model = hubbard(chain(100, 1.0, 0.05), 3, v=0.5, disorder=3, spin=20)
    exact = solve(model, method, tol=1e-9, verify=True)
    assert abs(exact.e_opposite_spin - exact.e_direct / 2) > 1e-2
    assert solve(model, method).e_opposite_spin == pytest.approx(exact.e_opposite_spin, abs=1e-5)


def test_opposite_spins_of_brueckner_orbitals():
    model = systems.cluster(2, spin=2)
    found = solve(model, "brpa", tol=1e-8)
    eri = reference.grid_integrals(model.v)
    exact = reference.correlation(
        model.h, eri, model.nelec, found.mo_energy, found.mo_coeff, "ring"
    )
    assert found.e_opposite_spin == pytest.approx(exact.opposite_spin, abs=8e-8)
