"""Insulators on no lattice: any_geometry.py [chain] [scaling] [brpa] [cluster]

chain    RPA+SOSEX on a shaken hydrogen chain, whole and by step, in DGEMM units
scaling  the power of N with which the exchange of that chain grows
brpa     a converged BRPA run on the longest chain
cluster  the power of N for a shaken ball of H2 molecules
"""

import argparse
import math
import tempfile
from functools import cache
from pathlib import Path

from brpa_mpi.units import ANGSTROM
from tools.benchmarks.benchmark import context, row
from tools.benchmarks.geometries import shaken_chain, shaken_cluster
from tools.benchmarks.measure import measure

GEOMETRIES = {"chain": shaken_chain, "cluster": shaken_cluster}


@cache
def run(shape: str, sites: int, method: str = "rpa+sosex", ranks: int = 1) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sites.xyz")
        atoms = [f"H {x:.10f} {y:.10f} {z:.10f}" for x, y, z in GEOMETRIES[shape](sites) / ANGSTROM]
        path.write_text("\n".join([str(sites), "", *atoms, ""]))
        settings = {"model": "hydrogen", "input": str(path), "method": method}
        return measure("run", ranks, settings=settings)


def by_step(found: dict) -> str:
    steps = ", ".join(f"{step} {seconds:.2f}" for step, seconds in found["timings"].items())
    return f"{context(found)}: {steps}"


def power(shape: str, sizes: list[int], limit: float) -> None:
    small, large = (run(shape, sites) for sites in sizes)
    growth = math.log(sizes[1] / sizes[0])
    exchange = [found["timings"]["exchange"] * found["rate"] for found in (small, large)]
    work = f"Shaken {shape}, {sizes[0]} to {sizes[1]} sites: the power of N"
    note = f"{by_step(small)}; {by_step(large)}"
    row(f"{work} of the exchange", math.log(exchange[1] / exchange[0]) / growth, limit, note=note)
    row(f"{work} of the run", 3 + math.log(large["units"] / small["units"]) / growth)


def main() -> None:
    names = ["chain", "scaling", "brpa", "cluster"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="all by default")
    parser.add_argument("--chains", type=int, nargs=2, default=[1024, 4096], metavar="SITES")
    parser.add_argument("--clusters", type=int, nargs=2, default=[512, 2048], metavar="SITES")
    parser.add_argument("--ranks", type=int, default=2, help="of the BRPA run")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(names):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {names}")
    rows, (short, long) = arguments.rows or names, arguments.chains
    print("| Work | Value | Target | | Seconds |\n|---|---|---|---|---|")
    if "chain" in rows:
        found = run("chain", short)
        row(f"Shaken chain of {short} sites, RPA+SOSEX", found["units"], 600, note=by_step(found))
    if "scaling" in rows:
        power("chain", arguments.chains, 1.5)
    if "brpa" in rows:
        found = run("chain", long, "brpa", arguments.ranks)
        work = f"Shaken chain of {long} sites, BRPA on {arguments.ranks} ranks: minutes"
        row(work, found["seconds"] / 60, 30, note=by_step(found))
    if "cluster" in rows:
        power("cluster", arguments.clusters, 3)


if __name__ == "__main__":
    main()
