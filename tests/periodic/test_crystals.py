"""Crystals against PySCF's k-point methods, and against their supercell through the real code."""

import functools

import numpy as np
import pytest

from brpa_mpi import FactorisedHamiltonian, InputError, NoGapError, solve

pytest.importorskip("pyscf")

from pyscf.pbc import gto, mp, scf, tools
from pyscf.pbc.gw.krpa import KRPA

from brpa_mpi.pyscf import BRPA, RPA, RPT2, SOSEX

# Few, tight functions keep the lattice sums short. Nothing here has a symmetry.
BASIS = [[0, [1.6, 1.0]], [0, [0.45, 1.0]]]
FIT = [[0, [x, 1.0]] for x in (3.2, 1.6, 0.8)] + [[1, [1.2, 1.0]]]
VECTORS = [[4.6, 0.2, 0.0], [0.3, 5.0, 0.1], [0.0, 0.4, 5.5]]
CLOSED = "H 0 0 0; H 1.4 0.3 0.2; He 2.6 2.4 0.9"
OPEN = "H 0 0 0; He 2.2 0.9 0.4"


def cell_of(atoms, **options):
    options = {"a": VECTORS, "basis": BASIS} | options
    return gto.M(atom=atoms, unit="bohr", spin=None, verbose=0, precision=1e-10, **options)


@functools.cache
def mean_field(atoms, shape, gamma=True, xc=None, exxdiv="ewald"):
    cell = cell_of(atoms)
    points = cell.make_kpts(shape, with_gamma_point=gamma)
    if cell.nelectron % 2:
        mf = cell.KUKS(kpts=points, xc=xc) if xc else scf.KUHF(cell, points)
        mf.nelec = 2 * len(points), len(points)
    else:
        mf = cell.KRKS(kpts=points, xc=xc) if xc else scf.KRHF(cell, points)
    mf = mf.density_fit(auxbasis=FIT).set(exxdiv=exxdiv, conv_tol=1e-12, conv_tol_grad=1e-8)
    if xc:
        mf.grids.level = 0
    return mf.run()


@functools.cache
def supercell(atoms, shape, gamma):
    """Real integrals, with Madelung's term as one more factor. A shifted mesh is antiperiodic."""
    cell = cell_of(atoms)
    whole = tools.super_cell(cell, shape)
    twist = cell.make_kpts(shape, with_gamma_point=gamma)[0]
    mf = scf.hf.RHF(whole, twist).density_fit(auxbasis=FIT)
    values, vectors = np.linalg.eigh(mf.get_ovlp().real)
    basis, unit = vectors / np.sqrt(values), np.eye(whole.nao)
    parts = mf.with_df.sr_loop(np.array([twist, twist]), compact=False)
    factors = np.concatenate([real for real, _, _ in parts]).reshape(-1, *unit.shape)
    nelec = np.prod(shape) * np.array([2, 2 - cell.nelectron % 2])
    madelung, electrons = tools.madelung(whole, twist[None]), nelec.sum()
    h = basis.T @ mf.get_hcore().real @ basis - madelung * electrons * unit
    b = [*(basis.T @ factors @ basis), np.sqrt(madelung) * unit]
    return FactorisedHamiltonian(
        (h + h.T) / 2, b, nelec, mf.energy_nuc() + madelung * electrons**2 / 2
    )


@pytest.mark.collective
@pytest.mark.parametrize("method", ["mp2", "rpa", "rpa+sosex", "sc-mp2", "brpa"])
@pytest.mark.parametrize(
    "case", [(CLOSED, (3, 1, 1), True), (OPEN, (3, 1, 1), True), (CLOSED, (2, 2, 1), False)]
)
def test_a_mesh_equals_its_supercell(case, method):
    found, cells = SOSEX(mean_field(*case)).run(method=method, tol=1e-8), np.prod(case[1])
    expected = solve(supercell(*case), method, tol=1e-9)
    for name in ("e_tot", "e_corr", "e_direct", "e_exchange", "e_opposite_spin"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name) / cells, abs=4e-8)
    levels = np.sort(found.result.mo_energy.reshape(2, -1))
    assert levels == pytest.approx(expected.mo_energy, abs=1e-6)


@pytest.mark.parametrize("frozen", [None, 1])
@pytest.mark.parametrize("case", [(CLOSED, (3, 1, 1), True), (CLOSED, (2, 2, 1), False)])
def test_against_pyscf(case, frozen):
    mf = mean_field(*case)
    assert RPA(mf, frozen).run(method="mp2").e_corr == pytest.approx(
        mp.KMP2(mf, frozen=frozen).kernel(with_t2=False)[0], abs=4e-7
    )
    assert RPA(mf, frozen).run().e_tot == pytest.approx(KRPA(mf, frozen).kernel()[0], abs=4e-7)


@pytest.mark.collective
def test_kohn_sham_orbitals_whose_fit_was_made_for_j_alone():
    mf, exact = mean_field(CLOSED, (3, 1, 1), xc="lda"), mean_field(CLOSED, (3, 1, 1), True)
    assert mf.with_df._j_only
    found = RPT2(mf).run()
    assert mf.with_df._j_only
    if found.result.ranks == 1:  # else this rank's own mf need not be rank 0's
        assert found.e_hf == pytest.approx(exact.energy_tot(mf.make_rdm1()), abs=1e-8)
    # The singles are the second-order estimate of the way down to Hartree-Fock.
    assert found.e_singles == pytest.approx(exact.e_tot - found.e_hf, rel=0.3)
    assert BRPA(mf).run().e_tot == pytest.approx(BRPA(exact).run().e_tot, abs=8e-7)


def test_orbitals_come_back_in_the_order_of_mf():
    mf = mean_field(CLOSED, (2, 2, 1), False)
    found = RPA(mf).run()
    assert found.mo_energy == pytest.approx(np.array(mf.mo_energy), abs=1e-7)
    assert mf.make_rdm1(found.mo_coeff, mf.mo_occ) == pytest.approx(mf.make_rdm1(), abs=1e-7)


@pytest.mark.parametrize("exxdiv", ["ewald", None])
def test_the_gamma_point(exxdiv):
    mf = scf.RHF(cell_of(CLOSED), exxdiv=exxdiv).density_fit(auxbasis=FIT).run(conv_tol=1e-12)
    found = RPA(mf).run(method="mp2")
    assert found.e_tot == pytest.approx(mp.MP2(mf).run().e_tot, abs=4e-7)
    assert found.mo_coeff.shape == mf.mo_coeff.shape
    mf.chkfile = None  # now the Fock matrix is checked, and e_hf is our own
    assert RPA(mf).run(method="mp2").e_tot == pytest.approx(found.e_tot, abs=1e-7)


def test_a_slab_has_negative_auxiliary_functions():
    cell = cell_of(CLOSED, a=[[4.6, 0.2, 0], [0.3, 5, 0], [0, 0, 16]], dimension=2)
    mf = scf.KRHF(cell, cell.make_kpts([3, 1, 1])).density_fit(auxbasis=FIT).run(conv_tol=1e-12)
    expected = mp.KMP2(mf).set(with_df_ints=False).kernel(with_t2=False)[0]
    assert RPA(mf).run(method="mp2").e_corr == pytest.approx(expected, abs=4e-7)
    assert BRPA(mf).run().result.history[0].energy == pytest.approx(SOSEX(mf).run().e_tot, abs=4e-5)


def test_linear_dependence_at_some_points(monkeypatch):
    from pyscf.scf import hf

    cell = cell_of(CLOSED)
    points = cell.make_kpts([3, 1, 1])
    least = np.linalg.eigvalsh(cell.pbc_intor("int1e_ovlp", kpts=points))[:, 0]
    monkeypatch.setattr(hf, "overlap_zero_eigenvalue_threshold", least[:2].mean())
    mf = scf.KRHF(cell, points).density_fit(auxbasis=FIT).run(conv_tol=1e-12)
    assert len({int(coeff.any(axis=0).sum()) for coeff in mf.mo_coeff}) == 2
    expected = mp.KMP2(mf).kernel(with_t2=False)[0]
    assert RPA(mf).run(method="mp2").e_corr == pytest.approx(expected, abs=4e-7)
    assert BRPA(mf).run().e_tot == pytest.approx(SOSEX(mf).run().e_tot, abs=2e-3)


@pytest.mark.slow
def test_a_mesh_that_symmetry_has_reduced():
    cell = cell_of("He 0 0 0", a=4 * np.eye(3), space_group_symmetry=True)
    reduced = cell.make_kpts([3, 2, 1], space_group_symmetry=True, time_reversal_symmetry=True)
    energies = [
        SOSEX(scf.KRHF(cell, points).density_fit(auxbasis=FIT).run(conv_tol=1e-12)).run().e_tot
        for points in (reduced, reduced.kpts)
    ]
    assert energies[0] == pytest.approx(energies[1], abs=2e-7)


def test_rotated_orbitals_and_a_changed_core():
    mf = mean_field(CLOSED, (3, 1, 1), True)
    expected, turned = SOSEX(mf).run(), mf.copy()
    rotation = np.eye(6)
    rotation[:2, :2] = [[0.6, 0.8], [-0.8, 0.6]]
    turned.mo_coeff = np.array(mf.mo_coeff) @ rotation
    turned.get_hcore = lambda *_, **__: mf.get_hcore() + 0.25 * np.array(mf.get_ovlp())
    assert SOSEX(turned).run().e_tot == pytest.approx(expected.e_tot + 4 * 0.25, abs=4e-7)


def test_an_energy_that_mf_was_asked_for_later_is_not_taken():
    mf = mean_field(CLOSED, (3, 1, 1), True)
    mf.energy_tot(0.9 * mf.make_rdm1())
    assert RPA(mf).run().e_hf == pytest.approx(mf.e_tot, abs=1e-9)


def test_refusals():
    cell, solved = cell_of(CLOSED), mean_field(CLOSED, (3, 1, 1), True)
    shifted = cell.make_kpts([2, 1, 1], scaled_center=[0.1, 0, 0])
    cases = [
        (scf.KRHF(cell, cell.make_kpts([2, 1, 1])), "Gaussian density fitting"),
        (scf.KRHF(cell, shifted).density_fit(), "lacks -k"),
        (scf.KRHF(cell, cell.make_kpts([4, 1, 1])[:3]).density_fit(), "regular mesh"),
        (scf.addons.smearing_(solved.copy(), 0.01), "smearing"),
        (scf.KROHF(cell).density_fit(), "RHF, UHF, RKS or UKS"),
        (solved.copy().set(exxdiv="vcut_sph"), "exxdiv"),
        (scf.KRHF(cell).density_fit(), "no orbitals yet"),
    ]
    for mf, message in cases:
        with pytest.raises(InputError, match=message):
            RPA(mf).run()
    filled = np.array(solved.mo_occ)
    filled[0, 1:3], filled[1:, 1] = 2, 0
    with pytest.raises(NoGapError, match="is a metal"):
        RPA(solved.copy().set(mo_occ=filled)).run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "gamma", "expected"),
    [
        ([3, 1, 1], True, [-10.511068835, -0.128208067, -0.139277760, 0.057423078]),
        ([2, 2, 2], False, [-11.070337752, -0.091516577, -0.105906767, 0.040995051]),
    ],
)
def test_distorted_diamond(shape, gamma, expected):
    """The values come from iterating the Riccati equation with whole amplitudes."""
    a = 3.567
    atoms = [("C", (0, 0, 0)), ("C", (a / 4 + 0.03, a / 4 - 0.02, a / 4))]
    cell = gto.M(
        atom=atoms, a=a / 2 * (1 - np.eye(3)), basis="gth-szv", pseudo="gth-pade", verbose=0
    )
    mf = scf.KRHF(cell, cell.make_kpts(shape, with_gamma_point=gamma)).density_fit()
    found = SOSEX(mf.run(conv_tol=1e-11)).run()
    energies = [found.e_hf, RPA(mf).run(method="mp2").e_corr, found.e_direct, found.e_exchange]
    assert energies == pytest.approx(expected, abs=8e-7)
