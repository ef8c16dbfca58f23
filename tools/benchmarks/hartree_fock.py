"""The cost of Hartree-Fock alone, in the DGEMM units of measure.py. Run it on one thread."""

from functools import partial

from brpa_mpi import solve
from brpa_mpi.models import hydrogen, ring
from tools.benchmarks.geometries import shaken_chain, shaken_cluster
from tools.benchmarks.measure import repeated

SYSTEMS = ((ring, 254), (ring, 1050), (shaken_chain, 1024), (shaken_cluster, 512))


def main() -> None:
    solve(hydrogen(ring(6)), "hf")  # loads the code
    print("| System | Sites | Cycles | Seconds | DGEMM units |\n" + "|---" * 5 + "|")
    for geometry, size in SYSTEMS:
        found, result = repeated(partial(solve, hydrogen(geometry(size)), "hf"), size, repeats=2)
        print(
            f"| {geometry.__name__.replace('_', ' ')} | {size} | {len(result.history)} "
            f"| {found['seconds']:.2f} | {found['units']:.0f} |"
        )


if __name__ == "__main__":
    main()
