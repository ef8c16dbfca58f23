"""Each method against ASE's S22 and G2-1 data, at the basis-set limit.

s22     binding energies of dimers, counterpoise-corrected, against CCSD(T)
g2      atomisation energies, against experiment without the zero-point energy
report  the mean errors, and docs/figures/methods.png

Systems run from the smallest up, until the time is over. Each adds a line to
build/thermochemistry.jsonl, so a rerun goes on with the next. It may run under mpiexec.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from ase.build import molecule
from ase.data import g2_1, s22
from ase.symbols import string2symbols
from ase.units import Hartree
from matplotlib.figure import Figure

from brpa_mpi import SolutionError
from brpa_mpi.ase import BRPACalculator
from brpa_mpi.parallel.team import team_of
from brpa_mpi.result import energies
from brpa_mpi.units import KCAL_PER_MOL

ROOT = Path(__file__).parents[2]
RECORD = ROOT / "build/thermochemistry.jsonl"
BASES = {"s22": "aug-cc-pv[dt]z", "g2": "cc-pv[tq]z"}
COMMON = {"density_fit": True, "frozen": "core", "tol": 1e-6}
RUNS = {"mp2": "hf", "rpt2": "pbe", "brpa": "hf"}  # the reference of each
# The run that each method is taken from, and its terms.
METHODS = {
    "MP2": ("mp2", ["e_tot"]),
    "RPA": ("rpt2", ["e_hf", "e_direct"]),
    "RPA+SOSEX": ("rpt2", ["e_hf", "e_direct", "e_exchange"]),
    "rPT2": ("rpt2", ["e_tot"]),
    "BRPA": ("brpa", ["e_tot"]),
}


def systems(name: str) -> list[tuple[str, object, dict]]:
    """The name, the atoms and the further settings of each, from the smallest up."""
    if name == "s22":
        found = [
            (x, s22.create_s22_system(x), {"fragments": s22.get_number_of_dimer_atoms(x)})
            for x in s22.s22
        ]
    else:
        found = [(x, molecule(x), {}) for x in g2_1.atom_names + g2_1.molecule_names]
    return sorted(found, key=lambda system: sum(1 + (system[1].numbers > 1)))


def recorded() -> dict[tuple[str, str], dict]:
    lines = RECORD.read_text().splitlines() if RECORD.exists() else []
    return {(x["set"], x["system"]): x for x in map(json.loads, lines)}


def compute(name: str, minutes: float) -> None:
    team, start = team_of(), time.monotonic()
    for system, atoms, settings in systems(name):
        if team.broadcast(time.monotonic() - start > 60 * minutes):
            return
        if team.on_root(lambda key=(name, system): key in recorded()):
            continue
        line, clock = {"set": name, "system": system}, time.monotonic()
        for method, reference in RUNS.items():
            calculator = BRPACalculator(
                basis=BASES[name], method=method, reference=reference, **COMMON, **settings
            )
            try:
                calculator.get_potential_energy(atoms)
                line[method] = calculator.result.interaction or energies(calculator.result)
            except SolutionError as error:
                line[f"{method} failed"] = str(error)
        if team.is_root:
            RECORD.parent.mkdir(exist_ok=True)
            with RECORD.open("a") as file:
                print(json.dumps(line), file=file)
            failed = [f"{key}: {x}" for key, x in line.items() if key.endswith("failed")]
            print(f"{system}: {time.monotonic() - clock:.0f} s", *failed, flush=True)


def errors(name: str) -> dict[str, list[float]]:
    """For each system that all methods solved, their errors in kcal/mol. Positive overbinds."""
    lines = {key[1]: x for key, x in recorded().items() if key[0] == name and set(RUNS) <= set(x)}

    def energy(system: str) -> np.ndarray:
        terms = [sum(lines[system][run][x] for x in parts) for run, parts in METHODS.values()]
        return np.array(terms) / KCAL_PER_MOL

    found = {}
    for system in lines:
        if name == "s22":
            exact = s22.get_interaction_energy_s22(system) / Hartree / KCAL_PER_MOL
            found[system] = list(exact - energy(system))
        elif system in g2_1.molecule_names:
            atoms = string2symbols(g2_1.data[system]["symbols"])
            if set(atoms) <= set(lines):
                binding = sum(map(energy, atoms)) - energy(system)
                found[system] = list(binding - g2_1.get_atomization_energy(system))
    return found


def report() -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"s22": "S22 binding energies", "g2": "G2-1 atomisation energies"}
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        found = errors(name)
        table = np.array(list(found.values())).T
        print(f"\n{title}, {len(found)} systems: {', '.join(found)}\n")
        print(f"| kcal/mol | {' | '.join(METHODS)} |\n" + "|---" * (1 + len(METHODS)) + "|")
        rows = {"Mean error": table.mean(axis=1), "Mean absolute error": abs(table).mean(axis=1)}
        for label, row in (rows | {"Largest error": abs(table).max(axis=1)}).items():
            print(f"| {label} | {' | '.join(f'{x:.2f}' for x in row)} |")
        for place, row in enumerate(table):
            axes.plot(place + np.linspace(-0.2, 0.2, len(row)), row, "o", ms=3.5)
            axes.hlines(row.mean(), place - 0.3, place + 0.3, "k")
        axes.axhline(0, color="0.6", lw=1)
        axes.set_xticks(range(len(METHODS)), list(METHODS))
        axes.set(title=f"{title} ({len(found)})", ylabel="error in kcal/mol; above 0 overbinds")
    figure.savefig(ROOT / "docs/figures/methods.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=[*BASES, "report"])
    parser.add_argument("--minutes", type=float, default=60, help="after which no system starts")
    arguments = parser.parse_args()
    report() if arguments.task == "report" else compute(arguments.task, arguments.minutes)


if __name__ == "__main__":
    main()
