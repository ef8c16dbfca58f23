"""J, K and the exchange-correlation potential on all ranks, against PySCF's on one."""

from functools import cache

import numpy as np
import pytest

from brpa_mpi.parallel.runtime import Runtime

pytest.importorskip("pyscf")

from pyscf import df, dft, gto, scf

from brpa_mpi.molecules import direct_jk
from brpa_mpi.molecules.fitted_jk import fitted_jk
from brpa_mpi.molecules.fitted_pairs import FittedPairs
from brpa_mpi.molecules.three_index import Pairs
from brpa_mpi.molecules.vertex import fitted_vertex, stored_vertex
from brpa_mpi.molecules.xc_grid import XcGrid

pytestmark = pytest.mark.collective

ATOMS = "O 0 0 0; H 0 -0.757 0.587; H 0.1 0.757 0.587; He 0 0.3 7; H 0 1 9; H 0.2 1 9.7"
FIT = "def2-universal-jkfit"


@cache
def molecule(cart=False):
    return gto.M(atom=ATOMS, basis={"O": "6-31g*", "default": "6-31g"}, cart=cart, verbose=0)


def densities(mol):
    """One of a few orbitals, and one that is indefinite, as a response is."""
    rng = np.random.default_rng(1)
    orbitals, change = rng.normal(size=(mol.nao, 4)), rng.normal(size=(mol.nao, mol.nao))
    return 0.1 * np.array([orbitals @ orbitals.T, change + change.T])


@pytest.mark.parametrize("basis", ["aug-cc-pvdz", "def2-tzvp"])
def test_only_negligible_pairs_are_left_out(basis):
    mol = gto.M(
        atom="O 0 0 0; C 0 0 1.2; H 0 3 0; F 6 0 2; H 0 0 11", basis=basis, spin=1, verbose=0
    )
    pairs = Pairs(mol, 1e-7)
    shells = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc))
    bounds = scf.RHF(mol).init_direct_scf().q_cond[np.ix_(shells, shells)]  # sqrt((mn|mn))
    left_out = pairs.index == pairs.count
    assert left_out.mean() > 0.15
    assert bounds[left_out].max() < 1e-10


@pytest.mark.parametrize(("cart", "omega"), [(False, None), (True, None), (False, -0.3)])
def test_fitted_matrices(cart, omega, team, monkeypatch):
    monkeypatch.setattr("brpa_mpi.molecules.fitted_pairs._BATCH_BYTES", 5e4)
    mol = molecule(cart)
    fit = FittedPairs(Pairs(mol, 1e-10), df.make_auxmol(mol, FIT), omega, team)
    expected = np.array(df.DF(mol, FIT).get_jk(densities(mol), omega=omega))
    assert fitted_jk(fit, densities(mol), True) == pytest.approx(expected, abs=1e-9)
    assert fitted_jk(fit, densities(mol), True, single=True) == pytest.approx(expected, abs=1e-5)


def test_a_function_that_is_given_twice_changes_no_fit(team):
    mol, shells = molecule(), gto.basis.load(FIT, "H")
    pairs = Pairs(mol, 1e-10)
    once, twice = (df.make_auxmol(mol, {"default": shells * count}) for count in (1, 2))
    fits = [
        fitted_jk(FittedPairs(pairs, x, None, team), densities(mol), True) for x in (once, twice)
    ]
    assert fits[1] == pytest.approx(fits[0], abs=1e-9)


def test_the_vertex_gives_pyscfs_fitted_integrals(team):
    mol, rng = molecule(), np.random.default_rng(2)
    left, right = rng.normal(size=(mol.nao, 2)), rng.normal(size=(mol.nao, 3))
    pairs, auxmol = Pairs(mol, 1e-10), df.make_auxmol(mol, FIT)
    fit = FittedPairs(pairs, auxmol, None, team)
    expected = df.DF(mol, FIT).ao2mo([left, right, left, right], compact=False)
    for vertex in (
        fitted_vertex(team, pairs, auxmol, left, right),
        stored_vertex(fit, auxmol.nao, left, right),
    ):
        rows = vertex.reshape(6, -1)
        assert rows @ rows.T == pytest.approx(expected, abs=1e-8)
    held = team.total(sum(chunk.size for chunk in fit.chunks))
    assert held == pairs.count * auxmol.nao < 0.8 * auxmol.nao * mol.nao**2 / 2


@pytest.mark.parametrize(("cart", "omega"), [(False, None), (True, 0.3), (False, -0.3)])
def test_exact_matrices_and_their_updates(cart, omega, team, monkeypatch):
    monkeypatch.setattr(direct_jk, "_GROUP_FUNCTIONS", 6)
    mol = molecule(cart)
    build, first = direct_jk.DirectJK(mol, omega, 1e-7, Runtime(team)), densities(mol)
    with mol.with_range_coulomb(omega):
        eri = mol.intor("int2e")
    for density in (first, first + 1e-4 * first[::-1]):
        expected = [np.einsum(x, eri, density) for x in ("ijkl,skl->sij", "ijkl,sjk->sil")]
        assert build(density, True) == pytest.approx(np.array(expected), abs=1e-10)
    assert build(density, False)[0] == pytest.approx(expected[0], abs=1e-10)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("xc", ["lda,vwn", "pbe", "tpss"])
def test_the_grid(xc, spins, team):
    mf = dft.RKS(molecule(), xc=xc)
    mf.grids.level = 0
    orbitals = np.random.default_rng(3).normal(size=(spins, mf.mol.nao, 5))
    density = 0.05 * orbitals @ orbitals.mT
    grid = XcGrid(mf, mf.grids, 1e-7, 3e5, team)  # it keeps some of its values
    integrate = mf._numint.nr_uks if spins == 2 else mf._numint.nr_rks
    expected = integrate(mf.mol, mf.grids, xc, density.squeeze())
    for found in (grid(density), grid(density), XcGrid(mf, mf.grids, 1e-7, 0, team)(density)):
        for ours, theirs in zip(found, expected, strict=True):
            assert np.squeeze(ours) == pytest.approx(theirs, abs=1e-9)
