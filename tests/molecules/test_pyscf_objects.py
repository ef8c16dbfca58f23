"""What users wrap around a mean field, or change on it, is used or refused."""

import copy
from functools import cache

import numpy as np
import pytest

from brpa_mpi import InputError
from tests.launch import JOBS

pytest.importorskip("pyscf")

from pyscf import dft, gto, lo, mp, qmmm, scf, sgx

from brpa_mpi.pyscf import BRPA, RPA


def water(basis="6-31g", **options):
    return gto.M(atom=str(JOBS / "water.xyz"), basis=basis, verbose=0, **options)


def pbe(mol, kind=dft.RKS):
    mf = kind(mol, xc="pbe")
    mf.grids.level = 0
    return mf


@cache
def hartree_fock():
    return scf.RHF(water()).run(conv_tol=1e-12)


@cache
def exact_brpa():
    return BRPA(hartree_fock()).kernel()


def with_charge(mf):
    return qmmm.mm_charge(mf, [[0, 0, 3]], [1])


def with_field(mf):
    core = mf.get_hcore() + 0.02 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    return mf


def with_constant(mf):
    mf.energy_nuc = lambda *_: 3.0
    return mf


@pytest.mark.parametrize("symmetry", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    ("change", "spin"),
    [(with_charge, 0), (with_field, 2), (with_constant, 0), (lambda mf: mf.x2c(), 0)],
    ids=["charge", "field", "constant", "x2c"],
)
def test_a_changed_hamiltonian_reaches_e_hf(change, spin, symmetry):
    mol = water(symmetry=symmetry, spin=spin)
    mf = change(pbe(mol, dft.UKS if spin else dft.RKS)).run()
    before = copy.deepcopy(mf.scf_summary)
    fitted = change((scf.UHF if spin else scf.RHF)(mol)).density_fit("cc-pvdz-ri")
    found = RPA(mf, auxbasis="cc-pvdz-ri").run(method="hf")
    assert found.e_hf == pytest.approx(fitted.energy_tot(mf.make_rdm1()), abs=1e-9)
    assert mf.scf_summary == before


def test_rpa_next_to_a_point_charge():
    mf = with_charge(dft.RKS(water("cc-pvdz"), xc="pbe")).run()
    assert RPA(mf).run().e_tot == pytest.approx(-76.31207, abs=2e-3)


def test_dispersion_is_never_added():
    plain = pbe(water()).run()
    for mf in (plain, hartree_fock()):
        corrected = mf.copy().set(disp="d3bj", e_tot=mf.e_tot - 0.1)
        assert RPA(corrected).run().e_tot == pytest.approx(RPA(mf).run().e_tot, abs=1e-10)


def test_dispersion_in_the_nuclear_energy_is_left_out():
    class Dispersed(scf.hf.RHF):  # as the dftd3 and dftd4 packages wrap an mf
        def energy_nuc(self):
            return super().energy_nuc() - 0.1 * (self.with_dftd4 is not None)

    mf = hartree_fock().view(Dispersed)
    mf.with_dftd4 = object()
    assert RPA(mf).run().e_hf == pytest.approx(hartree_fock().e_tot, abs=1e-10)


def test_a_coulomb_set_never_fits_the_exchange():
    mol = water("def2-svp")
    mf = pbe(mol).density_fit("def2-universal-jfit").run()
    assert BRPA(mf).run().e_tot == pytest.approx(-76.1076, abs=1e-4)
    exact = scf.RHF(mol).energy_tot(mf.make_rdm1())
    assert RPA(mf).run().e_hf == pytest.approx(exact, abs=1e-4)
    assert mf.with_df.auxbasis == "def2-universal-jfit"
    with pytest.warns(UserWarning, match="made for J alone"):
        found = RPA(scf.RHF(mol).density_fit("weigend").run()).run(method="hf")
    assert found.e_hf == pytest.approx(scf.RHF(mol).kernel(), abs=2e-4)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda mf: mf.density_fit("weigend", only_dfj=True),
        lambda mf: mf.newton().density_fit("weigend"),  # the fit serves only the Hessian
        lambda mf: mf.density_fit().newton(),
        lambda mf: scf.addons.dynamic_level_shift_(mf),
        pytest.param(sgx.sgx_fit, marks=pytest.mark.slow),
    ],
    ids=["only_dfj", "fitted Hessian", "newton", "level shift", "sgx"],
)
def test_other_solvers_keep_their_own_energy(wrap):
    mf = wrap(scf.RHF(water())).run(conv_tol=1e-10)
    found = BRPA(mf).run(conv_tol=1e-5)
    assert found.e_hf == pytest.approx(mf.e_tot, abs=1e-8)
    assert found.e_corr == pytest.approx(exact_brpa(), abs=2e-4)


def test_localised_orbitals_and_shifted_levels_give_the_canonical_energy():
    expected = mp.MP2(hartree_fock()).kernel()[0]
    localised, shifted = hartree_fock().copy(), hartree_fock().copy()
    localised.mo_coeff = localised.mo_coeff.copy()
    localised.mo_coeff[:, :5] = lo.Boys(localised.mol, localised.mo_coeff[:, :5]).kernel()
    shifted.mo_energy = shifted.mo_energy + 0.2 * (shifted.mo_occ == 0)
    for mf in (localised, shifted):
        assert RPA(mf, auxbasis="exact").run(method="mp2").e_corr == pytest.approx(
            expected, abs=1e-6
        )
    with pytest.raises(InputError, match="frozen is ambiguous"):
        RPA(localised, frozen=1).kernel()


def test_orbitals_as_the_scf_left_them_need_no_fock_matrix(monkeypatch):
    mf = scf.RHF(water()).run()
    monkeypatch.setattr("brpa_mpi.molecules.orbitals._potential", None)
    assert RPA(mf).run().e_hf == pytest.approx(mf.e_tot, abs=1e-11)


def test_a_field_that_is_added_after_the_scf_reaches_e_hf():
    mf = with_field(scf.RHF(water()).run())
    assert RPA(mf).run().e_hf == pytest.approx(mf.energy_tot(), abs=1e-10)


def test_terms_that_would_be_lost_are_refused():
    plain = hartree_fock()
    core = plain.get_hcore()
    for change, cause in [
        ({"get_veff": lambda *a: plain.get_veff(*a) + 0.01 * core}, "get_veff adds"),
        ({"get_fock": lambda *a: plain.get_fock(*a) + 0.01 * core}, "get_fock adds"),
        ({"energy_elec": lambda *_: (0.0, 0.0)}, "energy_elec adds"),
        ({"get_hcore": lambda *_: np.array([core, 1.01 * core])}, "both spins share"),
    ]:
        with pytest.raises(InputError, match=cause):
            RPA(plain.copy().set(**change)).kernel()
    with pytest.raises(InputError, match="apply newton"):
        RPA(with_field(plain.newton())).kernel()
    with pytest.raises(InputError, match="solvent"):
        RPA(plain.PCM())
