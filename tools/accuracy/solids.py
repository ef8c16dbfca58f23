"""The two pictures of docs/solids.md, and their tables: solids.py [diamond] [gas]

diamond  the energy against the lattice constant, in gth-dzvp on a shifted 2x2x2 mesh
gas      the correlation energy against rs, beside Perdew and Wang's fit to quantum Monte Carlo
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pyscf.dft import libxc

from brpa_mpi import solve
from brpa_mpi.hamiltonian.plane_waves import sphere
from brpa_mpi.models import electron_gas
from brpa_mpi.pyscf import BRPA, SOSEX
from tools.benchmarks.solids import diamond_mean_field

FIGURES = Path(__file__).parents[2] / "docs/figures"
CONSTANTS = np.linspace(3.45, 3.69, 4)  # angstrom
MEASURED = 3.567  # at room temperature
DENSITIES = (1, 2, 3, 5, 7, 10)
# Closed shells by the n.n of their last wave, for 162 to 730 electrons.
SHELLS = (6, 8, 9, 11, 13, 16, 19)
CUTOFFS = (4, 6)  # in units of the Fermi energy


def diamond_energies(constant: float) -> dict[str, float]:
    mf = diamond_mean_field(constant, "gth-dzvp", 2, gamma=False)
    ring = SOSEX(mf).run(tol=1e-6)
    return {
        "Hartree-Fock": ring.e_hf,
        "MP2": SOSEX(mf).run(method="mp2", tol=1e-6).e_tot,
        "RPA": ring.e_hf + ring.e_direct,
        "RPA+SOSEX": ring.e_tot,
        "BRPA": BRPA(mf).run(tol=1e-6).e_tot,
    }


def diamond() -> None:
    points = [diamond_energies(constant) for constant in CONSTANTS]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, fine = figure.subplots(), np.linspace(CONSTANTS[0], CONSTANTS[-1], 2401)
    print("| Method | Lattice constant, angstrom |\n|---|---|")
    for name in points[0]:
        energies = np.array([point[name] for point in points])
        # Birch and Murnaghan's equation of state is a cubic in 1 / a^2.
        curve = np.polynomial.Polynomial.fit(CONSTANTS**-2, energies, 3)(fine**-2)
        (line,) = axes.plot(fine, 1000 * (curve - curve.min()), label=name)
        axes.plot(CONSTANTS, 1000 * (energies - curve.min()), "o", ms=4, color=line.get_color())
        print(f"| {name} | {fine[curve.argmin()]:.3f} |", flush=True)
    axes.axvline(MEASURED, color="0.5", ls=":", label="measured")
    axes.set(xlabel="lattice constant, angstrom", ylabel="millihartree a cell, above the minimum")
    axes.set_title("Diamond")
    axes.legend()
    figure.savefig(FIGURES / "diamond.png", dpi=100)


def per_electron(shell: int, rs: float) -> tuple[int, np.ndarray]:
    """The electrons, and their RPA and RPA+SOSEX energies at the limit of the basis."""
    electrons, found, waves = 2 * len(sphere(shell)), [], []
    for factor in CUTOFFS:
        gas = electron_gas(electrons, rs, factor * shell, "kinetic")
        result = solve(gas, "rpa+sosex", tol=1e-6)
        found.append(gas.size * np.array([result.e_direct, result.e_corr]) / electrons)
        waves.append(gas.size)
    return electrons, (found[1] - found[0]) / (waves[1] - waves[0])


def bulk(rs: float) -> np.ndarray:
    """A cube lacks the transfers below 2 pi / L, whose energy falls as N^(-2/3)."""
    electrons, energies = zip(*(per_electron(shell, rs) for shell in SHELLS), strict=True)
    return np.polyfit(np.array(electrons) ** (-2 / 3), energies, 1)[1]


def perdew_wang(name: str, rs: np.ndarray) -> np.ndarray:
    return libxc.eval_xc(f",{name}", 3 / (4 * np.pi * rs**3))[0]


def gas() -> None:
    rs, fine = np.array(DENSITIES, float), np.linspace(0.9, 10.2, 100)
    rpa, sosex = np.transpose([bulk(x) for x in rs])
    print("| rs | RPA | Its fit | RPA+SOSEX | Monte Carlo |\n" + "|---" * 5 + "|")
    fits = perdew_wang("LDA_C_PW_RPA", rs), perdew_wang("LDA_C_PW", rs)
    for x, *energies in zip(rs, rpa, fits[0], sosex, fits[1], strict=True):
        print(f"| {x:g} | " + " | ".join(f"{energy:.4f}" for energy in energies) + " |")
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(fine, perdew_wang("LDA_C_PW", fine), "k", label="quantum Monte Carlo (Perdew-Wang)")
    axes.plot(rs, sosex, "o", color="C3", label="RPA+SOSEX")
    axes.plot(fine, perdew_wang("LDA_C_PW_RPA", fine), "C0:", label="RPA (Perdew-Wang)")
    axes.plot(rs, rpa, "s", color="C0", label="RPA")
    axes.set(xlabel="$r_s$, bohr", ylabel="correlation energy, hartree an electron")
    axes.set_title("The uniform electron gas")
    axes.legend()
    figure.savefig(FIGURES / "electron_gas.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("picture", nargs="?", choices=["diamond", "gas"], help="both by default")
    for picture in (diamond, gas):
        if parser.parse_args().picture in (None, picture.__name__):
            picture()


if __name__ == "__main__":
    main()
