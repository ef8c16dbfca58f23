"""Benzene from command to exit, against PySCF's own SCF and RPA, on one thread a rank.

Each command runs in a fresh process, so the times include Python's start. The commands take turns,
since a shared machine drifts. A round takes about two minutes, and --exact adds six more.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.benchmarks.benchmark import row
from tools.benchmarks.measure import ONE_THREAD, launcher, timed

CARBON, HYDROGEN = 1.39, 2.48  # their distances from the centre, in angstrom
FROZEN = 6
# PySCF at its default thresholds. Its RPA reuses the integrals of the SCF's JK set, where ours
# computes those of an RI set, so only e_hf is comparable.
PYSCF = """
import json, sys
from pyscf import df, gto
from pyscf.gw.rpa import RPA
path, basis, reference, fitted, frozen = json.loads(sys.argv[1])
mol = gto.M(atom=path, basis=basis, verbose=0)
mf = mol.RHF() if reference == "hf" else mol.RKS(xc=reference)
if fitted:
    mf = mf.density_fit(df.make_auxbasis(mol)).run()
    print(json.dumps({"e_hf": RPA(mf, frozen=frozen).run().e_hf}))
else:  # converged as far as brpa run converges it
    mf.run(conv_tol=1e-7, conv_tol_grad=1e-7 * mol.nelectron**0.5, conv_check=False)
    print(json.dumps({"e_hf": mf.e_tot}))
"""


def write_benzene(path: Path) -> None:
    lines = [
        f"{symbol} {radius * math.cos(angle):.10f} {radius * math.sin(angle):.10f} 0"
        for symbol, radius in (("C", CARBON), ("H", HYDROGEN))
        for angle in (corner * math.pi / 3 for corner in range(6))
    ]
    path.write_text("\n".join([str(len(lines)), "benzene", *lines, ""]))


def ours(path: Path, basis: str, reference: str, fitted: bool, ranks: int = 1) -> list[str]:
    flags = f"--basis {basis} --reference {reference} --frozen {FROZEN} --method rpa+sosex --json"
    command = [*launcher(ranks), sys.executable, "-m", "brpa_mpi", "run", str(path)]
    return command + flags.split() + ["--density-fit"] * fitted


def theirs(path: Path, basis: str, reference: str, fitted: bool) -> list[str]:
    return [sys.executable, "-c", PYSCF, json.dumps([str(path), basis, reference, fitted, FROZEN])]


def output_of(command: list[str]) -> dict:
    job = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if job.returncode:
        sys.exit(job.stderr)
    return json.loads(job.stdout)


def in_turns(commands: dict[str, list[str]], repeats: int) -> tuple[dict, dict]:
    """The median seconds of each command, and what it printed."""
    rounds = [
        {name: timed(lambda c=command: output_of(c)) for name, command in commands.items()}
        for _ in range(repeats)
    ]
    seconds = {name: statistics.median(found[name][0] for found in rounds) for name in commands}
    return seconds, {name: rounds[0][name][1] for name in commands}


def compare(work: str, runs: tuple[dict, dict], new: str, old: str, energy: str, target: float):
    seconds, printed = runs
    note = f"{seconds[new]:.1f} s against {seconds[old]:.1f} s; "
    note += f"{energy} differs by {abs(printed[new][energy] - printed[old][energy]):.0e}"
    row(work, seconds[old] / seconds[new], target, least=True, note=note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="cc-pvtz")
    parser.add_argument("--repeats", type=int, default=3, help="rounds of the fitted commands")
    parser.add_argument("--exact", action="store_true", help="also time exact integrals, once")
    arguments = parser.parse_args()
    print("| Work | Times as fast | Target | | Note |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        system = Path(folder, "benzene.xyz"), arguments.basis
        write_benzene(system[0])
        for reference in ("hf", "pbe"):
            job, name = (*system, reference, True), f"RPA+SOSEX on fitted {reference.upper()}"
            commands = {"one": ours(*job), "pyscf": theirs(*job), "two": ours(*job, ranks=2)}
            runs = in_turns(commands, arguments.repeats)
            compare(f"{name}, against PySCF's SCF and RPA", runs, "one", "pyscf", "e_hf", 2.5)
            compare(f"{name}, 2 ranks against 1", runs, "two", "one", "e_tot", 1.6)
        if arguments.exact:
            job = *system, "hf", False
            runs = in_turns({"one": ours(*job), "pyscf": theirs(*job)}, 1)
            name = "RPA+SOSEX on exact HF, against PySCF's exact SCF alone"
            compare(name, runs, "one", "pyscf", "e_hf", 4)


if __name__ == "__main__":
    main()
