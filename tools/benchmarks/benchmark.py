"""The speed and memory on lattices, as ratios within one run: benchmark.py [SECTION ...]

With no section it runs them all, in about half an hour. Nothing here uses the symmetry of a ring's
orbitals.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from tools.benchmarks.measure import ONE_THREAD, launcher, measure, ring, timed

RING = "--model hydrogen --lattice ring --size"


def row(work: str, value: float, limit: float | None = None, least: bool = False, note: str = ""):
    verdict = target = ""
    if limit is not None:
        target = f"{'>=' if least else '<='} {limit:g}"
        verdict = "met" if (value >= limit if least else value <= limit) else "MISSED"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"| {work} | {shown} | {target} | {verdict} | {note} |", flush=True)


def context(found: dict) -> str:
    return f"{found['algorithm']}, {found['seconds']:.2f} s at {found['rate'] / 1e9:.0f} Gflop/s"


def whole_run(size: int, limit: float, repeats: int) -> None:
    found = measure("run", settings=ring(size), repeats=repeats)
    steps = (f"{step} {s * found['rate'] / size**3:.0f}" for step, s in found["timings"].items())
    note = f"{context(found)}, {found['cycles']} cycles, {found['peak'] / 1e9:.2f} GB: "
    row(f"H{size}, converged BRPA, in units", found["units"], limit, note=note + ", ".join(steps))


def h254(_: str) -> None:
    whole_run(254, 8300, repeats=5)
    found = measure("run", settings=ring(254, method="rpa+sosex"), repeats=10)
    row("H254, RPA+SOSEX, in units", found["units"], 2500, note=context(found))


def h1050(_: str) -> None:
    whole_run(1050, 5200, repeats=1)


def one_shot(_: str) -> None:
    found = measure("run", settings=ring(1050, method="mp2"))
    row("H1050, MP2", found["units"], 1000, note=context(found))
    honeycomb = {"model": "hubbard", "lattice": "honeycomb", "size": [22, 23], "periodic": True}
    found = measure("run", settings=honeycomb | {"u": 2, "disorder": 0.2, "method": "rpa+sosex"})
    row(
        "Hubbard honeycomb, 1,012 disordered sites, RPA+SOSEX",
        found["units"],
        2000,
        note=context(found),
    )


def benzene(scratch: str) -> None:
    """The correlation alone, on the same orbitals. molecules.py times the whole command."""
    found = measure("benzene", scratch=scratch)
    for ours, theirs, limit in (("rpa+sosex", "pyscf rpa", None), ("mp2", "pyscf mp2", 1)):
        mine, other = found[ours], found[theirs]
        note = f"{mine['seconds']:.2f} s against {other['seconds']:.2f} s"
        row(
            f"Benzene, {ours}, speed over {theirs}",
            other["seconds"] / mine["seconds"],
            limit,
            True,
            note,
        )
        row(f"Benzene, difference from {theirs}", abs(mine["energy"] - other["energy"]), 5e-6)


def ranks(_: str) -> None:
    works = {
        "H350, BRPA": {"settings": ring(350), "repeats": 3},
        "H350, RPA+SOSEX": {"settings": ring(350, method="rpa+sosex"), "repeats": 6},
    }
    for name, work in works.items():
        found = measure("speed_up", 2, **work)
        note = f"{found['one']:.2f} s against {found['all']:.2f} s; "
        note += f"two separate runs reach {2 * found['one'] / found['each']:.2f}"
        row(f"{name}, 2 ranks over 1", found["one"] / found["all"], 1.7, True, note)
        one, two = found["energies"]
        row(f"{name}, energy on 2 ranks less 1", abs(one - two), 1e-9)


def auto(_: str) -> None:
    """An algorithm is left out once it is far behind and of higher order."""
    cases = [(n, "brpa") for n in (6, 30, 62, 126)]
    cases += [(n, "rpa+sosex") for n in (6, 30, 62, 126, 254, 510)]
    cases += [(n, "mp2") for n in (30, 126, 350)]
    for size, method in cases:
        names = ["cubic", "quartic", "quintic"][: 3 if size <= 126 else 2]
        repeats = 5 if size <= 62 else 3 if size <= 254 else 1
        found = {
            n: measure("run", settings=ring(size, method=method, algorithm=n), repeats=repeats)
            for n in names
        }
        chosen = measure("choice", settings=ring(size, method=method))["algorithm"]
        note = f"{chosen}; " + ", ".join(f"{n} {f['seconds']:.3g} s" for n, f in found.items())
        best = min(f["seconds"] for f in found.values())
        row(
            f"H{size}, {method}, auto over the best",
            found[chosen]["seconds"] / best,
            1.2,
            note=note,
        )


def seconds_of(*commands: list[str], repeats: int) -> list[float]:
    """From command to exit: the medians of commands that take turns."""
    options = {"env": os.environ | ONE_THREAD, "capture_output": True, "check": True}
    rounds = [
        [timed(partial(subprocess.run, command, **options))[0] for command in commands]
        for _ in range(repeats)
    ]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def brpa(arguments: str, ranks: int = 1) -> list[str]:
    return [*launcher(ranks), sys.executable, "-m", "brpa_mpi", *arguments.split()]


def start_up(scratch: str) -> None:
    job = brpa(f"run {RING} 6 --overwrite --output {scratch}/h6.h5")
    bare = [sys.executable, "-c", "import numpy, scipy.linalg, h5py, mpi4py.MPI"]
    ours, imports = seconds_of(job, bare, repeats=7)
    note = f"{ours:.2f} s against {imports:.2f} s"
    row("brpa run on H6, over the bare imports", ours / imports, 2, note=note)
    (seconds,) = seconds_of(brpa(f"plan {RING} 10002 --ranks 1024 --ranks-per-node 32"), repeats=3)
    row("brpa plan on H10002, in seconds", seconds, 5)


def commands(scratch: str) -> None:
    """What a user waits for on 2 ranks, output file included."""
    honeycomb = "--lattice honeycomb --size 22x23 --periodic --method rpa+sosex"
    jobs = {
        "H254, BRPA": f"{RING} 254",
        "H1050, BRPA": f"{RING} 1050",
        "Hubbard honeycomb of 1,012 sites, RPA+SOSEX": f"--model hubbard --u 2 {honeycomb}",
        "PPP honeycomb of 1,012 sites, RPA+SOSEX": f"--model ppp {honeycomb}",
    }
    for name, job in jobs.items():
        (seconds,) = seconds_of(brpa(f"run {job} --overwrite -o {scratch}/a.h5", 2), repeats=1)
        row(f"{name}, in seconds from command to exit", seconds)


def plan(_: str) -> None:
    for size, method, count in ((102, "brpa", 1), (510, "brpa", 2), (510, "rpa+sosex", 2)):
        found = measure("run", count, settings=ring(size, method=method))
        name = f"H{size}, {method} on {count}"
        memory = found["planned_peak"] / found["peak"]
        note = f"{found['planned_peak'] / 1e6:.0f} MB planned, {found['peak'] / 1e6:.0f} MB used"
        row(f"{name}, relative error of planned memory", abs(memory - 1), 0.25, note=note)
        planned, actual = found["planned_seconds"], found["seconds"] + 1  # the start of Python
        note = f"{planned:.1f} s planned, {actual:.1f} s taken"
        row(
            f"{name}, factor between planned and actual time",
            max(planned / actual, actual / planned),
            2,
            note=note,
        )


SECTIONS = (h254, one_shot, h1050, benzene, ranks, auto, start_up, plan, commands)

if __name__ == "__main__":
    known = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    names = parser.parse_args().sections or [section.__name__ for section in SECTIONS]
    if unknown := set(names) - set(known):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(known)}")
    print("| Work | Measured | Target | | Notes |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            known[name](folder)
