import io
from functools import cache

import numpy as np
import pytest

from brpa_mpi import InputError, solve
from tests import reference, systems

pytest.importorskip("pyscf")

from pyscf import ao2mo, dft, gto, mp, scf

from brpa_mpi.pyscf import BRPA, RPA, SOSEX

WATER = "O 0 0 0; H 0 -0.757 0.587; H 0 0.757 0.587"


@cache
def mean_field(atom=WATER, basis="6-31g", spin=0, xc=None, **options):
    mol = gto.M(atom=atom, basis=basis, spin=spin, verbose=0, **options)
    if xc:
        return (dft.UKS if spin else dft.RKS)(mol, xc=xc).run(conv_tol=1e-11)
    return (scf.UHF if spin else scf.RHF)(mol).run(conv_tol=1e-12, conv_tol_grad=1e-8)


def brute_force(mf, amplitudes="ring"):
    coeffs = np.array(mf.mo_coeff, ndmin=3)[[0, -1]]
    energies = np.array(mf.mo_energy, ndmin=2)[[0, -1]]
    basis = coeffs[0]
    eri = ao2mo.restore(1, ao2mo.full(mf.mol, basis), basis.shape[1])
    orbitals = list(basis.T @ mf.get_ovlp() @ coeffs)
    h = basis.T @ mf.get_hcore() @ basis
    exact = reference.correlation(h, eri, mf.mol.nelec, energies, orbitals, amplitudes)
    return exact.direct + exact.exchange


@pytest.mark.collective
@pytest.mark.parametrize("case", systems.REFERENCE_VALUES["molecules"], ids=["H2O", "NH2"])
def test_reference_values(case):
    mf = mean_field(case["angstrom"], case["basis"], case["spin"])
    for method in ("mp2", "rpa", "rpa+sosex", "sc-mp2", "brpa"):
        found = BRPA(mf, auxbasis="exact").run(method=method)
        assert found.converged
        assert found.e_tot == pytest.approx(case[method], abs=1e-7 * mf.mol.nelectron), method
        assert found.e_hf == pytest.approx(case["hf"], abs=1e-8)


@pytest.mark.parametrize(
    ("atom", "basis", "direct", "total"),
    [
        (
            "O 0 -0.1254038222 0; H 1.4298718542 0.9951266695 0; H -1.4298718542 0.9951266695 0",
            "aug-cc-pvdz",
            -0.2489245094,
            -0.1614041473,
        ),
        ("H 0 0 0; F 0 0 1.7632", "sto-3g", -0.0286129032, -0.0143064516),
    ],
)
def test_dalton_values(atom, basis, direct, total):
    """From Dalton's tests cc_drpa_dipole_h2o and cc_drpa_grad."""
    found = SOSEX(mean_field(atom, basis, unit="bohr"), auxbasis="exact").run(conv_tol=1e-8)
    assert (found.e_direct, found.e_corr) == pytest.approx((direct, total), abs=1e-7)


@pytest.mark.parametrize(
    ("spin", "frozen", "energy"),
    [
        (0, None, -0.204019967),
        (0, 1, -0.201682706),
        (0, [0], -0.201682706),
        (2, None, -0.165751506),
    ],
)
def test_pyscfs_mp2_values(spin, frozen, energy):
    """From PySCF's test_mp2.py and test_ump2.py."""
    found = SOSEX(mean_field(basis="cc-pvdz", spin=spin), frozen, "exact").run(method="mp2")
    assert found.e_corr == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "xc", "total", "correlation"),
    [
        (
            "O 0 0 0; H 0 -0.7571 0.5861; H 0 0.7571 0.5861",
            "def2-svp",
            0,
            "pbe",
            -76.2665142,
            -0.3078300,
        ),
        ("O 0 0 0", "aug-cc-pvdz", 2, "pbe0", -74.9836961, -0.1882154),
    ],
)
def test_pyscfs_rpa_values_on_kohn_sham_orbitals(atom, basis, spin, xc, total, correlation):
    """From PySCF's test_gw.py and test_ugw.py, good to 1e-6."""
    found = RPA(mean_field(atom, basis, spin, xc)).run()
    assert (found.e_tot, found.e_corr) == pytest.approx((total, correlation), abs=2e-6)


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "xc"),
    [
        ("H 0 0 0", "cc-pvdz", 1, None),
        ("H 0 0 0; H 0 0 1", "cc-pvdz", 2, None),
        ("H 0 0 0; H 0 0 5", "cc-pvdz", 0, "pbe"),
        ("N 0 0 0; N 0 0 2.5", "6-31g", 0, "pbe"),
        ("Kr 0 0 0", "cc-pvdz", 0, None),
        ("He 0 0 0; ghost-He 0 0 1.5", "cc-pvdz", 0, None),
    ],
    ids=["H", "triplet H2", "stretched H2", "stretched N2", "Kr", "ghost"],
)
def test_hard_cases_keep_tol(atom, basis, spin, xc):
    mf = mean_field(atom, basis, spin, xc)
    found = SOSEX(mf, auxbasis="exact").kernel()
    assert found == pytest.approx(brute_force(mf), abs=1e-7 * mf.mol.nelectron)


@pytest.mark.parametrize("method", [SOSEX, BRPA])
@pytest.mark.parametrize(
    ("atom", "basis", "spin", "frozen"),
    [("H", "cc-pvdz", 1, None), ("Li", "cc-pvdz", 1, 1), ("He", "sto-3g", 0, None)],
)
def test_nothing_to_correlate(method, atom, basis, spin, frozen):
    assert method(mean_field(atom, basis, spin), frozen).kernel() == pytest.approx(0, abs=1e-7)


def test_linear_dependencies_with_a_frozen_core():
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6; ghost-H 0 0 1.6001", basis="6-31++g", verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-11)
    assert mf.mo_coeff.shape[1] < mol.nao
    expected = mp.MP2(mf, frozen=1).kernel()[0]
    assert SOSEX(mf, 1, "exact").run(method="mp2").e_corr == pytest.approx(expected, abs=4e-7)
    found = BRPA(mf, frozen=1).run()
    assert found.mo_coeff.shape == mf.mo_coeff.shape
    assert found.mo_coeff[:, 0] == pytest.approx(mf.mo_coeff[:, 0], abs=1e-8)


@pytest.mark.collective
def test_density_fitting_with_an_ecp_matches_pyscf():
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    mf = scf.RHF(mol).density_fit().run(conv_tol=1e-12, conv_tol_grad=1e-8)
    found = SOSEX(mf, auxbasis="def2-universal-jkfit").run(method="mp2", max_memory=1)
    assert found.e_tot == pytest.approx(mp.MP2(mf).run().e_tot, abs=1e-7)


def test_own_integrals():
    model = systems.cluster(0, 6)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 6, True
    mf = scf.RHF(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: model.h, lambda *_: np.eye(6)
    mf._eri = ao2mo.restore(8, reference.grid_integrals(model.v), 6)
    mf.run(init_guess="1e", conv_tol=1e-12)
    assert BRPA(mf).kernel() == pytest.approx(solve(model, tol=1e-9).e_corr, abs=6e-7)


@pytest.mark.collective
def test_rank_0s_orbitals_are_used_and_mf_is_unchanged(team):
    mf = mean_field().copy()
    expected = BRPA(mf, frozen=1).run().e_tot
    mf.mo_coeff = mf.mo_coeff * (-1) ** (team.rank * np.arange(13))
    mf._eri, before = None, dict(vars(mf))
    before["_eri"], orbitals = None, mf.mo_coeff.copy()
    assert BRPA(mf, frozen=1).run(max_memory=0.1).e_tot == pytest.approx(expected, abs=1e-9)
    assert all(value is before[name] for name, value in vars(mf).items())
    assert (mf.mo_coeff == orbitals).all()


def test_brpa_forgets_its_start():
    rohf = scf.ROHF(
        gto.M(atom="O 0 0 0; H 0 0.1 1; He 1.5 0 0", basis="6-31g", spin=1, verbose=0)
    ).run()
    pairs = [(mean_field(xc="pbe"), mean_field()), (rohf, rohf.to_uhf().run())]
    for other, hartree_fock in pairs:
        assert BRPA(other).run().e_tot == pytest.approx(BRPA(hartree_fock).run().e_tot, abs=2e-6)


def test_the_log_names_the_auxiliary_basis():
    log = io.StringIO()
    RPA(mean_field(basis="cc-pvdz")).run(verbose=4, stdout=log)
    assert "auxbasis cc-pvdz-ri" in log.getvalue()


def test_warnings_and_refusals():
    from pyscf.pbc import gto as periodic

    mol = mean_field().mol
    with pytest.warns(UserWarning, match="not converged"):
        RPA(scf.RHF(mol).run(max_cycle=2)).kernel()
    cell = periodic.M(atom="He 0 0 0", a=3 * np.eye(3), basis="sto-3g", verbose=0)
    for mf, options, cause in [
        (scf.addons.smearing_(scf.RHF(mol), sigma=0.2).run(), {}, "fractional"),
        (scf.GHF(mol), {}, "GHF"),
        (cell.RHF(), {}, "periodic mf needs Gaussian density fitting"),
        (scf.RHF(mol), {}, "no orbitals yet"),
        (mean_field(), {"auxbasis": "no-such-basis"}, "no-such-basis"),
        (mean_field(), {"frozen": 6}, "only 5"),
    ]:
        with pytest.raises(InputError, match=cause):
            RPA(mf, **options).kernel()
