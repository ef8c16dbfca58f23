"""Errors in units of tol, over random systems.

Small systems have non-HF orbitals and are held against brute force. Large ones take the shortcuts
that start at 100 sites, and are held against the quintic algorithm at a far tighter tol. So are
distorted molecules, on Hartree-Fock or Kohn-Sham orbitals. Shaken chains, sheets and clusters of up
to 500 sites (--shaken N) are held against the quartic algorithm at a far tighter tol.
"""

import argparse
import sys
from collections import defaultdict

import numpy as np

from brpa_mpi import GridHamiltonian, SolutionError, solve
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ppp, ring
from tests import systems
from tools.benchmarks.geometries import shaken_chain, shaken_cluster, shaken_sheet


def small_case(rng: np.random.Generator):
    size = int(rng.integers(2, 11))
    restricted = rng.random() < 0.4
    up, down = rng.integers(1, size, 2)
    strength, gap = 10 ** rng.uniform(-2, 1.3), 10 ** rng.uniform(-4, 1)
    seed, nelec = int(rng.integers(1 << 30)), (up, up if restricted else down)
    case = systems.irregular(seed, size, nelec, strength, gap, restricted)
    tol = 10 ** rng.uniform(-9, -4)
    amplitudes = str(rng.choice(["first-order", "ring", "ring", "adiabatic"]))
    for algorithm in ("cubic", "quartic", "sparse", "quintic"):
        yield f"{algorithm}, small", lambda a=algorithm: case.errors(a, amplitudes, tol, False)[0]


def large_model(rng: np.random.Generator) -> GridHamiltonian:
    u = rng.uniform(1, 8)
    builders = (
        lambda: hydrogen(ring(102, rng.uniform(1.7, 3), rng.uniform(0, 0.03))),
        lambda: hydrogen(chain(104, 2.2, 0.2) + 0.3 * rng.normal(size=(104, 3))),
        lambda: hubbard(lattice("chain", 104), u, v=rng.uniform(0, 0.3) * u, v_range=50),
        lambda: hubbard(lattice("square", 10), u, v=0.15 * u, disorder=2, seed=rng.integers(99)),
        lambda: ppp(lattice("honeycomb", (7, 8), True, 2.65), spin=2 * int(rng.integers(2))),
    )
    return builders[rng.integers(len(builders))]()


def large_case(rng: np.random.Generator):
    model = large_model(rng)
    spins = 1 + (model.nelec[0] != model.nelec[1])
    noise = 0.02 * systems.random_symmetric(rng, model.size)
    spread = [np.eye(model.size) * count / model.size for count in model.nelec]
    energy, coeff = np.linalg.eigh(np.array(model.fock(spread)[:spins]) + noise)
    gap = np.ptp(energy) * 10 ** rng.uniform(-3, -0.5)
    for levels, count in zip(energy, model.nelec, strict=False):
        levels[count:] += gap - levels[count] + levels[count - 1]
    orbitals = energy[[0, -1]], coeff[[0, -1]]
    method, tol = str(rng.choice(["mp2", "rpa+sosex", "rpa+sosex"])), 10 ** rng.uniform(-7, -4)
    exact = []

    def error(algorithm: str) -> float:
        if not exact:
            exact.append(
                solve(model, method, "quintic", 1e-9, orbitals=orbitals, verify=method != "mp2")
            )
        found = solve(model, method, algorithm, tol, orbitals=orbitals)
        return abs(found.e_tot - exact[0].e_tot) / (tol * sum(model.nelec))

    for algorithm in ("cubic", "quartic", "sparse", "quintic"):
        yield f"{algorithm}, large", lambda a=algorithm: error(a)


def shaken_case(rng: np.random.Generator):
    """In a random order, stretched or squeezed, and sometimes with an unpaired electron."""
    shape = (shaken_chain, shaken_sheet, shaken_cluster)[rng.integers(3)]
    sites = 2 * round(50 * 5 ** rng.random()) - (rng.random() < 0.25)
    positions = rng.uniform(0.9, 1.15) * shape(sites, int(rng.integers(1 << 30)))
    model = hydrogen(rng.permutation(positions))
    method, tol = str(rng.choice(["mp2", "rpa+sosex", "rpa+sosex"])), 10 ** rng.uniform(-7.5, -5)

    def error() -> float:
        reference = solve(model, "hf", tol=1e-5)
        orbitals = reference.mo_energy, reference.mo_coeff
        exact = solve(model, method, "quartic", max(tol / 100, 1e-9), orbitals=orbitals)
        found = solve(model, method, "sparse", tol, orbitals=orbitals)
        return abs(found.e_tot - exact.e_tot) / (tol * sites)

    yield "sparse, shaken", error


MOLECULES = (  # ångström, and 2 S
    ("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", 0),
    ("N 0 0 0; N 0 0 1.1", 0),
    ("O 0 0 0; O 0 0 1.21", 2),
    ("Li 0 0 0; F 0 0 1.56", 0),
    ("Na 0 0 0; Na 0 0 3.1", 0),
    ("C 0 0 0; O 0 0 1.2; H 0 0.94 -0.58; H 0 -0.94 -0.58", 0),
    ("S 0 0 0; H 0 0 1.34", 1),
)


def molecular_case(rng: np.random.Generator):
    from pyscf import gto

    from brpa_mpi.pyscf import SOSEX

    atoms, spin = MOLECULES[rng.integers(len(MOLECULES))]
    mol = gto.M(atom=atoms, basis="def2-tzvp", spin=spin, verbose=0)
    positions = mol.atom_coords() * rng.uniform(0.95, 1.5) + 0.1 * rng.normal(size=(mol.natm, 3))
    mol.set_geom_(positions, unit="bohr")
    mf = (mol.KS(xc="lda") if rng.random() < 0.5 else mol.HF()).density_fit().newton().run()
    tol = 10 ** rng.uniform(-7.5, -4)

    def error() -> float:
        exact = SOSEX(mf).run(tol=1e-9, verify=True).e_corr
        return abs(SOSEX(mf).run(tol=tol).e_corr - exact) / (tol * mol.nelectron)

    if mf.converged:
        yield "quintic, molecules", error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=300)
    parser.add_argument("--large", type=int, default=30)
    parser.add_argument("--molecules", type=int, default=30)
    parser.add_argument("--shaken", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    errors, refusals = defaultdict(list), defaultdict(list)
    cases = small_case, large_case, molecular_case, shaken_case
    counts = arguments.small, arguments.large, arguments.molecules, arguments.shaken
    for make, count in zip(cases, counts, strict=True):
        for index in range(arguments.seed, arguments.seed + count):
            for name, error in make(np.random.default_rng(index)):
                try:
                    errors[name].append(error())
                except SolutionError as refusal:
                    refusals[name].append(type(refusal).__name__)
                    continue
                if errors[name][-1] > 0.6:
                    print(f"{name}, seed {index}: {errors[name][-1]:.2f}", file=sys.stderr)
    print("| Algorithm, systems | Runs | Median | Largest | Refused |\n|---|---|---|---|---|")
    for name, found in errors.items():
        refused = ", ".join(f"{refusals[name].count(k)} {k}" for k in sorted(set(refusals[name])))
        print(f"| {name} | {len(found)} | {np.median(found):.3f} | {max(found):.2f} | {refused} |")
    sys.exit(any(max(found) >= 1 for found in errors.values()))


if __name__ == "__main__":
    main()
