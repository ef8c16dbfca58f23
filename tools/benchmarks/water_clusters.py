"""RPA+SOSEX on water clusters cut from ice, in cc-pVDZ with a frozen core, on one thread a rank.

speed    `local` against `quintic`, and against PySCF's direct RPA in the same auxiliary basis
scaling  the power of the size with which the correlation's time grows
largest  the whole command, from an XYZ file, on clusters that grow until one is out of time

The correlation's time includes its integrals, but no mean field, here and for PySCF alike.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from pyscf import df
from pyscf.gw.rpa import RPA
from threadpoolctl import threadpool_limits

from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.request import Channel
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup
from tools.benchmarks.ice import ice, ice_mean_field
from tools.benchmarks.measure import ONE_THREAD, launcher, timed

BASIS, AUXBASIS = "cc-pvdz", "cc-pvdz-ri"
STEPS = ("integrals", "pair sums", "screening", "exchange")


@cache
def correlation(waters: int, algorithm: str, folder: Path | None) -> dict[str, float]:
    """The energies, and the seconds in all and by step."""
    mf, runtime = ice_mean_field(waters, folder, BASIS), Runtime(Team())
    options = Options(method="rpa+sosex", algorithm=algorithm, frozen=waters)
    i, a = slice(waters, mf.mol.nelec[0]), slice(mf.mol.nelec[0], None)
    unit, levels = np.eye(len(mf.mo_energy)), mf.mo_energy
    channel = Channel(0, 2, unit[:, i], unit[:, a], levels[i], levels[a], levels[:0])

    def work():
        hamiltonian = MolecularHamiltonian(
            mf, mf.mo_coeff, mf.mol.nelec, AUXBASIS, options.tol, False, runtime.team
        )
        request = Setup(hamiltonian, options).request
        return create_algorithm(algorithm, hamiltonian, request, runtime)([channel])

    seconds, found = timed(work)
    energies = {"e_direct": found.direct, "e_exchange": found.exchange}
    return {"all": seconds, **runtime.timings, **energies}


def pyscf_rpa(waters: int, folder: Path | None) -> float:
    """Its direct energy. Given e_hf, it builds no Fock matrix."""
    mf = ice_mean_field(waters, folder, BASIS)
    return RPA(mf, frozen=waters).run(with_df=df.DF(mf.mol, AUXBASIS), e_hf=0.0).e_corr


def print_row(*cells: object) -> None:
    texts = [f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def print_head(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def speed(waters: int, folder: Path | None) -> None:
    print_head(f"{waters} waters, in seconds", *STEPS, "all")
    local, quintic = runs = [correlation(waters, name, folder) for name in ("local", "quintic")]
    for name, run in zip(("local", "quintic"), runs, strict=True):
        print_row(name, *(run[step] for step in (*STEPS, "all")))
    seconds, direct = timed(partial(pyscf_rpa, waters, folder))
    print_row("PySCF's direct RPA", *[""] * len(STEPS), seconds)
    electrons = 10 * waters
    print(
        f"\nThe exchange is {quintic['exchange'] / local['exchange']:.1f} times as fast as "
        f"quintic's, and differs by {(local['e_exchange'] - quintic['e_exchange']) / electrons:.1e}"
        f" an electron.\nThe correlation is {seconds / local['all']:.1f} times as fast as PySCF's, "
        f"and its direct part differs by {(local['e_direct'] - direct) / electrons:.1e}."
    )


def scaling(sizes: list[int], folder: Path | None) -> None:
    print_head("Waters, in seconds", *STEPS, "all")
    seconds = []
    for waters in sizes:
        seconds.append([correlation(waters, "local", folder)[step] for step in (*STEPS, "all")])
        print_row(waters, *seconds[-1])
    if len(set(sizes)) > 1:
        powers = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        print_row("Power of N", *(f"{power:.2f}" for power in powers))


def run_command(waters: int, ranks: int, seconds: float) -> dict | None:
    """What `brpa run` prints, or None if it fails or is out of time."""
    lines = [f"{symbol} {x:.8f} {y:.8f} {z:.8f}" for symbol, (x, y, z) in ice(waters)]
    with tempfile.TemporaryDirectory() as folder:
        geometry = Path(folder) / "ice.xyz"
        geometry.write_text("\n".join([str(len(lines)), "cubic ice", *lines, ""]))
        command = [
            *(*launcher(ranks), sys.executable, "-m", "brpa_mpi", "run", str(geometry)),
            *("--basis", BASIS, "--density-fit", "--frozen", str(waters)),
            *("--method", "rpa+sosex", "--json"),
        ]
        with subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE) as run:
            try:
                output, _ = run.communicate(timeout=seconds)
            except subprocess.TimeoutExpired:
                run.terminate()
                return None
    return None if run.returncode else json.loads(output)


def largest(sizes: list[int], ranks: int, minutes: float) -> None:
    print_head(f"Waters, on {ranks} ranks", "algorithm", "e_tot", "seconds", "of them correlation")
    for waters in sorted(sizes):
        seconds, found = timed(partial(run_command, waters, ranks, 60 * minutes))
        if found is None:
            print_row(waters, "did not finish", "", seconds, "")
            return
        correlated = sum(found["timings"][step] for step in STEPS)
        print_row(waters, found["algorithm"], f"{found['e_tot']:.6f}", seconds, correlated)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    rows = ("speed", "scaling", "largest")
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--speed-size", type=int, default=24)
    parser.add_argument("--scaling-sizes", nargs="+", type=int, default=[16, 24, 32])
    parser.add_argument("--largest-sizes", nargs="+", type=int, default=[32, 40, 48])
    parser.add_argument("--ranks", type=int, default=2, help="for `largest`")
    parser.add_argument("--minutes", type=float, default=30, help="the limit for `largest`")
    parser.add_argument("--folder", type=Path, help="keeps the mean fields between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        folder = arguments.folder or Path(scratch)
        if "speed" in arguments.rows:
            speed(arguments.speed_size, folder)
        if "scaling" in arguments.rows:
            scaling(arguments.scaling_sizes, folder)
    if "largest" in arguments.rows:
        largest(arguments.largest_sizes, arguments.ranks, arguments.minutes)


if __name__ == "__main__":
    main()
