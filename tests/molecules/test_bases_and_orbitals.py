"""Bases by element, the chemical core, singles and Molden files, against PySCF."""

from pathlib import Path

import numpy as np
import pytest

from brpa_mpi import InputError, load
from tests.launch import JOBS

pytest.importorskip("pyscf")

from pyscf import gto, mp, scf
from pyscf.tools import molden

from brpa_mpi.pyscf import RPT2, SOSEX

WATER = JOBS / "water.xyz"
EXACT_MP2 = "--method mp2 --auxbasis exact --tol 1e-8"


def pyscf_mp2(frozen=0, **molecule):
    mf = gto.M(**molecule, verbose=0).RHF().run(conv_tol=1e-12)
    return mp.MP2(mf, frozen=frozen).run().e_tot


@pytest.mark.parametrize(
    ("flags", "molecule"),
    [
        ("--basis sto-3g --basis o=6-31g", {"basis": {"H": "sto-3g", "O": "6-31g"}}),
        ("--basis H=sto-3g --basis O=6-31g", {"basis": {"H": "sto-3g", "O": "6-31g"}}),
        ("--basis cc-pvdz --basis sto-3g", {"basis": "sto-3g"}),
        ("--basis unc-sto-3g", {"basis": "uncsto-3g"}),
        ("--basis sto-3g --basis H=sto-3g-decon", {"basis": {"H": "uncsto-3g", "O": "sto-3g"}}),
        ("--basis 6-31g* --cartesian", {"basis": "6-31g*", "cart": True}),
    ],
)
def test_bases(brpa, flags, molecule):
    expected = pyscf_mp2(atom=str(WATER), **molecule)
    assert brpa.json("run", WATER, EXACT_MP2, flags)["e_tot"] == pytest.approx(expected, abs=1e-7)


def test_fitted_cartesian_functions(brpa):
    mf = gto.M(atom=str(WATER), basis="cc-pvdz", cart=True, verbose=0).RKS(xc="pbe")
    mf = mf.density_fit("cc-pvdz-jkfit").run(conv_tol=1e-12)
    job = "--basis cc-pvdz --cartesian --density-fit --reference pbe --method rpt2"
    assert brpa.json("run", WATER, job)["e_tot"] == pytest.approx(RPT2(mf).run().e_tot, abs=1e-6)


def test_an_element_brings_its_ecp_and_its_core(brpa):
    """Of iodine's 18 core orbitals the ECP takes 14, and a ghost has none."""
    atoms = "H 0 0 0\nI 0 0 1.6\nghost-Cl 0 0 5"
    Path("hi.xyz").write_text(f"3\n\n{atoms}\n")
    basis = {"default": "sto-3g", "I": "cc-pvdz-pp"}
    expected = pyscf_mp2(4, atom=atoms, basis=basis, ecp={"I": "cc-pvdz-pp"})
    found = brpa.json("run hi.xyz --basis sto-3g --basis I=cc-pvdz-pp --frozen core", EXACT_MP2)
    assert found["e_tot"] == pytest.approx(expected, abs=3e-7)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ('[basis]\ndefault = "sto-3g"\nO = "6-31g"', ""),
        ('[system]\nbasis = { H = "sto-3g", O = "6-31g" }', ""),
        ('basis = ["sto-3g", "O=6-31g"]', ""),
        ('[basis]\nbasis = "sto-3g"\ncharge = 0', "--basis O=6-31g"),
    ],
)
def test_bases_in_a_job_file(brpa, text, flags):
    Path("job.toml").write_text(f'input = "{WATER}"\nmethod = "hf"\n{text}\n')
    mol = gto.M(atom=str(WATER), basis={"H": "sto-3g", "O": "6-31g"}, verbose=0)
    assert brpa.json("run job.toml", flags)["e_hf"] == pytest.approx(mol.RHF().kernel(), abs=1e-7)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--basis O=sto-3g", "no basis is given for H"),
        ("--basis Qq=sto-3g", "neither an element nor default"),
        ("--basis sto-3g --basis O=__import__('os')", "name of one in PySCF's library"),
        ("--basis sto-3g --reference rohf --unrestricted", "rohf is restricted"),
        ("--basis cc-pvdz --density-fit cc-pvdz-ri --method rpt2", "JK set"),
        ("--basis cc-pv5z --molden a.molden", "ends at g functions"),
        ("--basis sto-3g --molden a.h5 -o a.h5", "the input or the output"),
        ("--model hubbard --u 1 --frozen core", "needs atoms in a basis"),
    ],
)
def test_refusals(brpa, flags, message):
    assert message in brpa.error("run", WATER, flags)


@pytest.mark.collective
def test_singles_take_the_exact_fock_matrix():
    mol = gto.M(atom="O 0 0 0; H 0 0.1 0.97; H 0.9 0 -0.3", basis="6-31g", charge=1, spin=1)
    mf = mol.set(verbose=0).UKS(xc="lda").run(conv_tol=1e-11)
    exact, singles = scf.UHF(mol), 0.0
    for fock, c, count in zip(
        exact.get_fock(dm=mf.make_rdm1()), mf.mo_coeff, mol.nelec, strict=True
    ):
        i, a = c[:, 1:count], c[:, count:]
        (e_i, u_i), (e_a, u_a) = np.linalg.eigh(i.T @ fock @ i), np.linalg.eigh(a.T @ fock @ a)
        singles -= np.sum((u_i.T @ i.T @ fock @ a @ u_a) ** 2 / (e_a - e_i[:, None]))
    found = RPT2(mf, frozen="core").run()
    assert found.e_singles == pytest.approx(singles, abs=1e-7)
    assert found.e_hf == pytest.approx(exact.energy_tot(mf.make_rdm1()), abs=1e-7)
    assert SOSEX(mf, frozen=1).run(singles=True).e_tot == pytest.approx(found.e_tot, abs=1e-9)
    with pytest.raises(InputError, match="frozen must be"):
        SOSEX(mf, frozen="shell").run()


def test_spin_components_of_ump2():
    mf = gto.M(atom=str(WATER), basis="6-31g", spin=2, verbose=0).UHF().run(conv_tol=1e-12)
    found, expected = SOSEX(mf, auxbasis="exact").run(method="mp2"), mp.MP2(mf).run()
    assert found.e_opposite_spin == pytest.approx(expected.e_corr_os, abs=1e-7)
    assert found.e_same_spin == pytest.approx(expected.e_corr_ss, abs=1e-7)


@pytest.mark.parametrize("flags", ["--basis 6-31g* --cartesian", "--basis cc-pvdz --charge 1"])
def test_a_molden_file_holds_the_final_orbitals(brpa, flags):
    job = "run", WATER, flags, "--density-fit --method brpa --tol 1e-5 -o a.h5"
    brpa(*job)
    brpa(*job, "--molden a.molden")  # from the finished result
    mol, levels, coeff, filled, _, _ = molden.load("a.molden")
    result = load("a.h5")
    spins = 1 + result.unrestricted
    assert np.array(levels, ndmin=2) == pytest.approx(result.mo_energy[:spins], abs=1e-7)
    assert np.sum(filled) == sum(result.nelec)
    mol.build(charge=spins - 1, spin=spins - 1, verbose=0)
    mf = (scf.UHF if result.unrestricted else scf.RHF)(mol).density_fit("cc-pvdz-jkfit")
    determinant = result.e_tot - result.e_direct - result.e_exchange
    assert mf.energy_tot(mf.make_rdm1(coeff, filled)) == pytest.approx(determinant, abs=1e-7)
