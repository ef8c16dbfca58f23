"""Hartree-Fock on FCIDUMP files: the order and signs of their orbitals change nothing."""

import numpy as np
import pytest

from brpa_mpi import solve
from brpa_mpi.formats.fcidump import read_fcidump
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.reference import outdated_reference
from brpa_mpi.scf.setup import Setup

pyscf = pytest.importorskip("pyscf")
TOL = 1e-7


def mean_field(atoms, basis, spin=0, kind="HF"):
    mol = pyscf.M(atom=atoms, basis=basis, spin=spin, symmetry=kind == "RHF", verbose=0)
    return getattr(mol, kind)().run(conv_tol=1e-13)


def energies(folder, mf, coeff, decimals=14, shuffles=3):
    """Hartree-Fock's and MP2's, which must be the same in each of some random orders."""
    from pyscf.tools import fcidump

    rng, size, found = np.random.default_rng(0), len(coeff), []
    for _ in range(shuffles):
        c = coeff[:, rng.permutation(size)] * rng.choice([-1, 1], size)
        h, eri = c.T @ mf.get_hcore() @ c, pyscf.ao2mo.full(mf.mol, c)
        path, mol = folder / "FCIDUMP", mf.mol
        fcidump.from_integrals(
            path, h, eri, size, mol.nelec, mol.energy_nuc(), float_format=f" %.{decimals}f"
        )
        result = solve(read_fcidump(path, TOL), "mp2", tol=TOL)
        found.append((result.e_hf, result.e_tot))
    assert np.ptp(found, axis=0).max() < TOL * mf.mol.nelectron
    return found[0]


@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 1.8", "O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6"])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_solution_is_kept(atoms, mixed, folder):
    """Stretched N2 is a saddle point. Occupied orbitals that are mixed are still a solution."""
    mf = mean_field(atoms, "sto-3g", kind="RHF")
    coeff = np.array(mf.mo_coeff)
    if mixed:
        coeff[:, 2:4] = coeff[:, 2:4] @ [[0.8, 0.6], [-0.6, 0.8]]
    expected = mf.e_tot, mf.MP2().run().e_tot
    assert energies(folder, mf, coeff) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 1.8", "C 0 0 0; C 0 0 1.25"])
def test_other_orbitals_end_below_their_own_determinant(atoms, folder):
    mf = mean_field(atoms, "sto-3g", kind="RHF")
    noise = 0.02 * np.random.default_rng(1).normal(size=mf.mo_coeff.shape)
    coeff = np.array(mf.mo_coeff) @ np.linalg.qr(np.eye(len(noise)) + noise)[0]
    own = mf.energy_tot(mf.make_rdm1(coeff, mf.mo_occ))
    assert energies(folder, mf, coeff)[0] <= mf.e_tot + 1e-8 < own


@pytest.mark.parametrize("decimals", [5, 6, 8])
@pytest.mark.parametrize(("atoms", "spin"), [("O 0 0 0", 2), ("O 0 0 0; H 0.3 0.5 0.8", 1)])
def test_radicals_with_rounded_integrals(atoms, spin, decimals, folder):
    """The open shell turns freely, but for the rounding."""
    mf = mean_field(atoms, "6-31g", spin)
    mixing = np.linalg.qr(np.random.default_rng(2).normal(size=mf.mo_coeff[0].shape))[0]
    found = energies(folder, mf, mf.mo_coeff[0] @ mixing, decimals, shuffles=1 + (decimals == 8))
    assert found == pytest.approx((mf.e_tot, mf.MP2().run().e_tot), abs=1e-6 + 50 * 0.1**decimals)


def test_a_solution_is_kept_with_a_warning_if_another_occupation_is_lower(folder, caplog):
    """In C2, a pair moved from a pi to a sigma orbital lowers the energy."""
    mf = mean_field("C 0 0 0; C 0 0 1.45", "sto-3g", kind="RHF")
    moved = np.array(mf.mo_occ)
    moved[[5, 6]] = 0, 2
    assert mf.energy_tot(mf.make_rdm1(mf.mo_coeff, moved)) < mf.e_tot - 1e-3
    found = energies(folder, mf, np.array(mf.mo_coeff), shuffles=2)
    assert found[0] == pytest.approx(mf.e_tot, abs=1e-7)
    assert "another occupation of the input's orbitals" in caplog.text


@pytest.mark.parametrize("rotation", [0.0, 0.02])
def test_a_stored_energy_of_another_solution_is_outdated(rotation, folder):
    """Above the file's own determinant, or below it where that is a solution to keep."""
    mf = mean_field("N 0 0 0; N 0 0 1.8", "sto-3g", kind="RHF")
    noise = rotation * np.random.default_rng(1).normal(size=mf.mo_coeff.shape)
    coeff = np.array(mf.mo_coeff) @ np.linalg.qr(np.eye(len(noise)) + noise)[0]
    e_hf, own = energies(folder, mf, coeff, shuffles=1)[0], mf.make_rdm1(coeff, mf.mo_occ)
    setup = Setup(read_fcidump(folder / "FCIDUMP", TOL), Options(method="mp2"))

    def reason(energy, nelec=(7, 7)):
        return outdated_reference(setup, Runtime(Team()), nelec, energy)

    assert reason(e_hf) is reason(None) is None
    assert f"leads to {e_hf:.6f}" in reason(mf.energy_tot(own) + 1e-3)
    assert (reason(e_hf - 0.1) is None) == bool(rotation)
    assert "24 electrons" in reason(e_hf, (12, 12))
