"""Periodic systems, on one thread a rank: solids.py [diamond] [honeycomb] [gas]

diamond    RPA+SOSEX and PySCF's direct RPA on the same mean field, which takes minutes to make
honeycomb  converged BRPA for PPP on a mesh of 5,000 sites, from command to exit on 2 ranks
gas        RPA+SOSEX for 1,030 electrons, from command to exit on 2 ranks
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from tools.benchmarks.benchmark import brpa, row, seconds_of
from tools.benchmarks.measure import timed


def diamond_mean_field(constant: float, basis: str, kmesh: int, gamma: bool = True):
    """Converged, density-fitted Hartree-Fock in the primitive cell. `constant` is in angstrom."""
    from pyscf.pbc import gto

    atoms, vectors = [("C", [0] * 3), ("C", [constant / 4] * 3)], constant / 2 * (1 - np.eye(3))
    cell = gto.M(atom=atoms, a=vectors, basis=basis, pseudo="gth-pade", verbose=0)
    points = cell.make_kpts([kmesh] * 3, with_gamma_point=gamma)
    return cell.KRHF(kpts=points).density_fit().run(conv_tol=1e-9)


def diamond() -> None:
    from pyscf.pbc.gw.krpa import KRPA

    from brpa_mpi.pyscf import BRPA, SOSEX

    with threadpool_limits(1):
        seconds, mf = timed(lambda: diamond_mean_field(3.567, "gth-dzvp", 3))
        row("Diamond, gth-dzvp, 3x3x3: PySCF's mean field, in seconds", seconds)
        ours, found = timed(SOSEX(mf).run)
        theirs, (_, e_hf, _) = timed(KRPA(mf).kernel)
        bare, (_, _, direct) = timed(lambda: KRPA(mf).kernel(with_e_hf=e_hf))
        note = f"{ours:.1f} s against {theirs:.1f} s; {found.result.timings}"
        row("RPA+SOSEX, speed over KRPA", theirs / ours, 2, True, note)
        row("The same, if KRPA is given e_hf", bare / ours, 2, True, f"{bare:.1f} s")
        row("Difference of the direct energies", abs(found.e_direct - direct), 8e-7)
        seconds, found = timed(BRPA(mf).run)
        row("BRPA, in seconds", seconds, note=f"{found.result.cycles} cycles")


def honeycomb() -> None:
    job = brpa("run --model ppp --lattice honeycomb --kmesh 50x50", 2)
    row("PPP honeycomb, 50x50 mesh, BRPA, in seconds", *seconds_of(job, repeats=1), 300)


def gas() -> None:
    job = brpa(
        "run --model electron-gas --electrons 1030 --rs 2 --cutoff 100 --method rpa+sosex", 2
    )
    row("1,030 electrons in 4,169 waves, RPA+SOSEX, in seconds", *seconds_of(job, repeats=1), 60)


def main() -> None:
    known = {section.__name__: section for section in (diamond, honeycomb, gas)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="all by default")
    rows = parser.parse_args().rows or list(known)
    if unknown := set(rows) - set(known):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {', '.join(known)}")
    print("| Work | Measured | Target | | Notes |\n|---|---|---|---|---|")
    for name in rows:
        known[name]()


if __name__ == "__main__":
    main()
