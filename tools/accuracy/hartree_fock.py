"""Hartree-Fock on random chains, flakes and doped lattices: hartree_fock.py [--count N] [--seed S]

It must converge wherever PySCF's second-order solver ends with a gap, in a median of at most 40
cycles. PySCF also rebuilds each solution's Fock matrix, to confirm that it is one.
"""

import argparse
import sys
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import numpy as np

from brpa_mpi import GridHamiltonian, SolutionError, solve
from brpa_mpi.models import hubbard, hydrogen, lattice, ppp
from brpa_mpi.scf.rotations import Expansion

MOST_MEDIAN_CYCLES = 40
_GAP = 1e-5  # a smaller one is within the error of PySCF's solution


def random_chain(rng: np.random.Generator) -> GridHamiltonian:
    """A negative alternation puts weak bonds at the ends, which gives edge states."""
    size, bond = int(rng.integers(8, 61)), rng.uniform(1.6, 3.2)
    positions = np.zeros((size, 3))
    positions[:, 0] = bond * (np.arange(size) + rng.uniform(-0.1, 0.1) * (-1) ** np.arange(size))
    positions += 10 ** rng.uniform(-3, -0.7) * rng.normal(size=(size, 3))
    return hydrogen(positions, int(rng.choice([0, 0, 0, 1, -1, 2])))


def random_flake(rng: np.random.Generator) -> GridHamiltonian:
    """The carbon atoms of graphene that lie nearest to a random point."""
    sheet = lattice("honeycomb", 10, bond=2.65).positions
    centre = sheet.mean(axis=0) + 2 * rng.normal(size=3)
    nearest = np.linalg.norm((sheet - centre) * rng.uniform(0.6, 1.4, 3), axis=1).argsort()
    positions = sheet[nearest[: rng.integers(10, 61)]]
    return ppp(positions + 0.02 * rng.normal(size=positions.shape), charge=int(rng.integers(-2, 3)))


def doped_lattice(rng: np.random.Generator) -> GridHamiltonian:
    shapes = [("square", rng.integers(3, 8, 2)), ("ladder", rng.integers(5, 25, 1)), ("cubic", 3)]
    kind, size = shapes[rng.integers(len(shapes))]
    sites, u = lattice(kind, np.array(size).tolist(), bool(rng.integers(2))), rng.uniform(1, 8)
    return hubbard(
        sites,
        u,
        v=u * rng.choice([0, 0.1, 0.2]),
        disorder=10 ** rng.uniform(-2, 0.3),
        seed=int(rng.integers(1000)),
        charge=int(rng.integers(1, 2 + len(sites.positions) // 5)),
    )


FAMILIES = (random_chain, random_flake, doped_lattice)


def random_model(seed: int) -> GridHamiltonian:
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))


def pyscf_mean_field(model: GridHamiltonian):
    from pyscf import gto, scf

    def get_jk(mol=None, dm=None, *_, **__):
        dm = np.asarray(dm)
        return (dm.diagonal(0, -2, -1) @ model.v)[..., None] * np.eye(model.size), dm * model.v

    up, down = model.nelec
    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin, mol.incore_anyway = up + down, up - down, True
    mf = scf.hf.RHF(mol) if up == down else scf.uhf.UHF(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: model.h, lambda *_: np.eye(model.size)
    mf.get_jk, mf.energy_nuc, mf.chkfile = get_jk, lambda: model.e0, None
    return mf


def pyscf_finds_gap(model: GridHamiltonian) -> bool:
    """From the same start: the Fock matrix of evenly spread electrons."""
    mf = pyscf_mean_field(model).newton()
    mf.conv_tol, mf.max_cycle = 1e-10, 100
    coeff = np.linalg.eigh(model.fock([np.eye(model.size) * n / model.size for n in model.nelec]))[
        1
    ]
    filled = 1.0 * (np.arange(model.size) < np.array(model.nelec)[:, None])
    mf.kernel(*((coeff[0], 2 * filled[0]) if mf.mol.spin == 0 else (coeff, filled)))
    spins = zip(np.atleast_2d(mf.mo_energy), np.atleast_2d(mf.mo_occ), strict=True)
    return bool(mf.converged and all(e[n == 0].min() - e[n > 0].max() > _GAP for e, n in spins))


def largest_residual(model: GridHamiltonian, result) -> float:
    """Of f phi = e phi, with PySCF's f. The lowest levels must be the filled ones."""
    assert (np.diff(result.mo_energy) >= 0).all()
    rho = np.array(
        [c[:, :n] @ c[:, :n].T for c, n in zip(result.mo_coeff, model.nelec, strict=True)]
    )
    focks = model.h + pyscf_mean_field(model).get_veff(
        dm=rho if result.unrestricted else 2 * rho[0]
    )
    return np.abs(focks @ result.mo_coeff - result.mo_coeff * result.mo_energy[:, None]).max()


class Run(NamedTuple):
    cycles: int
    products: int  # with the Hessian
    residual: float


def counted_run(model: GridHamiltonian) -> Run:
    with mock.patch.object(Expansion, "hessian", autospec=True, side_effect=Expansion.hessian) as f:
        result = solve(model, "hf")
    return Run(len(result.history), f.call_count, largest_residual(model, result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    runs, missed = defaultdict(list), 0
    for seed in range(arguments.seed, arguments.seed + arguments.count):
        model = random_model(seed)
        try:
            run = counted_run(model)
        except SolutionError as error:
            gapped = pyscf_finds_gap(model)
            missed += gapped
            print(f"seed {seed}: {str(error).split('. ')[0]}; PySCF finds a gap: {gapped}")
            continue
        for name in ("all", FAMILIES[seed % len(FAMILIES)].__name__.replace("_", " ")):
            runs[name].append(run)
    print("| Systems | Solved | Cycles: median | most | Hessian products: mean | most | Residual |")
    print("|---" * 7 + "|")
    for name, found in runs.items():
        cycles, products, residuals = np.transpose(found)
        print(
            f"| {name} | {len(found)} | {np.median(cycles):g} | {cycles.max():g} "
            f"| {products.mean():.0f} | {products.max():g} | {residuals.max():.0e} |"
        )
    cycles, _, residuals = np.transpose(runs["all"])
    sys.exit(bool(missed or np.median(cycles) > MOST_MEDIAN_CYCLES or residuals.max() > 1e-6))


if __name__ == "__main__":
    main()
