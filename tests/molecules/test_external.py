import sys

import pytest

from brpa_mpi import ConvergenceError, InputError, solve
from brpa_mpi.models import hubbard, hydrogen, lattice, ppp, ring
from brpa_mpi.units import ANGSTROM, EV
from tests import systems

pytest.importorskip("pyscf")


@pytest.mark.collective
def test_ppp_benzene_has_its_published_exact_energy():
    """From PPP_CNHN.jl of msdupuy/Tensor-Train-Julia, good to 1e-7."""
    model = ppp(ring(6, 1.4 * ANGSTROM), 10.84 * EV, 2.5 * EV, interaction="mataga-nishimoto")
    assert solve(model, "fci").e_tot == pytest.approx(-0.4675253, abs=1e-7)


@pytest.mark.parametrize(("charge", "spin"), [(4, 0), (4, 2), (5, 1)])
def test_bccd_is_exact_for_two_electrons(charge, spin):
    model = systems.cluster(1, 6, charge, spin)
    assert solve(model, "bccd").e_tot == pytest.approx(solve(model, "fci").e_tot, abs=2e-7)


def test_bccd_that_does_not_converge_says_so():
    with pytest.raises(ConvergenceError, match="BCCD did not converge"):
        solve(hubbard(lattice("chain", 10, True), u=8), "bccd")


def test_bccd_is_close_to_exact_for_an_open_shell():
    model = systems.cluster(2, 5)
    exact = solve(model, "fci")
    assert solve(model, "bccd").e_corr == pytest.approx(exact.e_corr, rel=0.05)


def test_fci_needs_no_gap():
    """The four-site Hubbard ring's energy is the lowest root of a cubic."""
    u = 4.0
    energy = solve(hubbard(lattice("chain", 4, periodic=True), u), "fci").e_tot
    assert energy**3 - 3 * u * energy**2 + (2 * u**2 - 16) * energy + 24 * u == pytest.approx(
        0, abs=1e-6
    )
    assert energy < 0


def test_refusals(monkeypatch):
    with pytest.raises(InputError, match="12 sites at half filling"):
        solve(hydrogen(ring(14)), "fci")
    with pytest.raises(InputError, match="up to 40 orbitals"):
        solve(hydrogen(ring(42)), "bccd")
    monkeypatch.setitem(sys.modules, "pyscf", None)
    with pytest.raises(InputError, match="needs PySCF"):
        solve(hydrogen(ring(6)), "fci")
