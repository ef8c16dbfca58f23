"""`local` against `quintic` on molecules, and along a stretched hydrogen bond.

Errors are in units of `tol` for each electron, so all must be below 1. The reference is `quintic`
at a far tighter `tol`. Beside each error is the share of the virtual orbitals that was kept.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data.elements import chemcore

from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.request import Channel
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import team_of
from brpa_mpi.pyscf import parallel_scf
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup
from tools.benchmarks.ice import ice, kept_mean_field

TOLS, REFERENCE_TOL = (1e-5, 1e-6, 1e-7, 1e-8), 1e-9


def alkane(carbons: int) -> list:
    """A straight chain, in angstrom. The last atom is a hydrogen at its end."""
    spine = [np.array([1.27 * n, 0.43 * (-1) ** n, 0]) for n in range(-1, carbons + 1)]
    atoms = [("C", x) for x in spine[1:-1]]
    for x in spine[1:-1]:
        atoms += [("H", x + np.array([0, 0.63 * np.sign(x[1]), z])) for z in (-0.89, 0.89)]
    return atoms + [("H", spine[c] + 0.71 * (spine[h] - spine[c])) for c, h in ((1, 0), (-2, -1))]


def acene(rings: int) -> list:
    """Fused regular hexagons in a row, in angstrom."""
    atoms, bond, half_width = [], 1.4, 0.7 * np.sqrt(3)
    for side in (1, -1):
        for n in range(2 * rings + 1):
            x, y = n * half_width, side * bond * (1 if n % 2 else 0.5)
            atoms.append(("C", (x, y, 0)))
            if n % 2:
                atoms.append(("H", (x, y + 1.09 * side, 0)))
            elif n in (0, 2 * rings):
                atoms.append(("H", (x + (0.944 if n else -0.944), y + 0.545 * side, 0)))
    return atoms


class Molecule:
    """A fitted mean field with a frozen core, whose integrals are computed once."""

    def __init__(self, atoms, basis="cc-pvdz", spin=0, xc=None, path: Path | None = None):
        mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
        mf = (mol.KS(xc=xc) if xc else mol.UHF() if spin else mol.RHF()).density_fit()
        if xc:
            mf.grids.level = 0  # any Kohn-Sham orbitals serve
        mf, self.frozen = kept_mean_field(parallel_scf(mf), path), chemcore(mol)
        coeff, levels = np.array(mf.mo_coeff, ndmin=3), np.array(mf.mo_energy, ndmin=2)
        self.hamiltonian = _Remembering(mf, coeff[0], mol.nelec, None, 1e-7, False, team_of())
        orbitals, self.channels = coeff[0].T @ mf.get_ovlp() @ coeff, []
        for s, (c, e, n) in enumerate(zip(orbitals, levels, mol.nelec, strict=False)):
            i, a = slice(self.frozen, n), slice(n, None)
            self.channels.append(Channel(s, 2 // len(coeff), c[:, i], c[:, a], e[i], e[a], e[:0]))

    def correlation(self, method: str, algorithm: str, tol: float) -> tuple[float, float]:
        """The energy, and the share of the virtual orbitals that a local orbital keeps."""
        options = Options(method=method, algorithm=algorithm, tol=tol, frozen=self.frozen)
        request = Setup(self.hamiltonian, options).request
        solver = create_algorithm(algorithm, self.hamiltonian, request, Runtime(team_of()))
        found, virtuals = solver(self.channels), len(self.channels[0].e_virtual)
        kept = solver.sizes.get("virtuals of an orbital", virtuals)
        return found.direct + found.exchange, kept / virtuals

    def errors(self, method: str, tols=TOLS) -> list[tuple[float, float]]:
        """For each tol, the error of `local` in its units, and the share that was kept."""
        exact, _ = self.correlation(method, "quintic", REFERENCE_TOL)
        runs = [(tol, *self.correlation(method, "local", tol)) for tol in tols]
        electrons = sum(self.hamiltonian.nelec)
        return [((energy - exact) / (tol * electrons), kept) for tol, energy, kept in runs]


class _Remembering(MolecularHamiltonian):
    def vertex(self, team, spin, left, right):
        known = vars(self).setdefault("vertices", {})
        if spin not in known:
            known[spin] = super().vertex(team, spin, left, right)
        return known[spin]


CASES = {
    "pentane": {"atoms": alkane(5)},
    "propyl radical": {"atoms": alkane(3)[:-1], "spin": 1},
    "3 waters, aug-cc-pVDZ": {"atoms": ice(3), "basis": "aug-cc-pvdz"},
    "4 waters, PBE": {"atoms": ice(4), "xc": "pbe"},
    "naphthalene": {"atoms": acene(2)},
}
# These drop a larger share of the virtual orbitals, and take five times as long.
LARGE_CASES = {
    "decane": {"atoms": alkane(10)},
    "hexyl radical": {"atoms": alkane(6)[:-1], "spin": 1},
    "5 waters, aug-cc-pVDZ": {"atoms": ice(5), "basis": "aug-cc-pvdz"},
    "8 waters, PBE": {"atoms": ice(8), "xc": "pbe"},
    "anthracene": {"atoms": acene(3)},
}


def stretched_bond(stretches, tol: float, waters: int = 3, basis: str = "cc-pvdz") -> np.ndarray:
    """The errors of RPA+SOSEX, as the last molecule of a cluster is pulled from its neighbour."""
    atoms, errors = ice(waters), []
    bonds = [atoms[-3][1] - oxygen for _, oxygen in atoms[:-3:3]]
    direction = (bond := min(bonds, key=np.linalg.norm)) / np.linalg.norm(bond)
    for stretch in stretches:
        moved = [(symbol, x + stretch * direction) for symbol, x in atoms[-3:]]
        errors.append(Molecule(atoms[:-3] + moved, basis).errors("rpa+sosex", [tol])[0][0])
    return np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = CASES | LARGE_CASES
    parser.add_argument("--cases", nargs="*", choices=cases, help="in place of the small ones")
    parser.add_argument("--large", action="store_true", help="take the large cases")
    parser.add_argument("--points", type=int, default=9, help="along the hydrogen bond")
    parser.add_argument("--folder", type=Path, help="keeps the mean fields between runs")
    arguments, worst = parser.parse_args(), 0.0
    print("| System | Method | " + " | ".join(f"{tol:.0e}" for tol in TOLS) + " |")
    print("|---" * (2 + len(TOLS)) + "|")
    usual = LARGE_CASES if arguments.large else CASES
    for name in usual if arguments.cases is None else arguments.cases:
        molecule = Molecule(
            **cases[name], path=arguments.folder and arguments.folder / f"{name}.npz"
        )
        for method in ("mp2", "rpa+sosex"):
            errors = molecule.errors(method)
            cells = " | ".join(f"{error:+.2f} ({kept:.0%})" for error, kept in errors)
            print(f"| {name} | {method} | {cells} |", flush=True)
            worst = max(worst, *(abs(error) for error, _ in errors))
    if arguments.points > 1:
        errors = stretched_bond(np.linspace(0, 2, arguments.points), 1e-6)
        jump = np.abs(np.diff(errors)).max()
        print("\nA hydrogen bond stretched by 0 to 2 angstrom, at tol = 1e-6:", errors.round(3))
        print(f"The largest step between neighbouring points is {jump:.3f}.")
        worst = max(worst, jump, *np.abs(errors))
    sys.exit(bool(worst > 1))


if __name__ == "__main__":
    main()
