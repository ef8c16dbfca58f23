"""The speed and memory targets, as ratios within one run: benchmark.py [SECTION ...]

With no section it runs all but `largest`, in about an hour. Nothing here uses the symmetry of
a ring's orbitals.
"""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile

from tools.benchmarks.measure import ONE_THREAD, measure, ring, timed


def row(work: str, value: float, limit: float | None = None, least: bool = False, note: str = ""):
    verdict = target = ""
    if limit is not None:
        target = f"{'>=' if least else '<='} {limit:g}"
        verdict = "met" if (value >= limit if least else value <= limit) else "MISSED"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"| {work} | {shown} | {target} | {verdict} | {note} |", flush=True)


def context(found: dict) -> str:
    return f"{found['algorithm']}, {found['seconds']:.2f} s at {found['rate'] / 1e9:.0f} Gflop/s"


def brpa_cycles(size: int, limit: float, repeats: int, **settings: object) -> dict:
    found = measure("run", settings=ring(size, **settings), repeats=repeats)
    each = ", ".join(f"{s * found['rate'] / size**3:.0f}" for s in found["cycle_seconds"])
    note = f"{context(found)}; cycles of {each}"
    row(
        f"H{size}, one BRPA cycle: a whole run over its cycles",
        found["units"] / found["cycles"],
        limit,
        note=note,
    )
    return found


def h254(_: str) -> None:
    brpa_cycles(254, 4000, repeats=3)
    cold = measure("cycle", settings=ring(254), repeats=3)
    row(
        "H254, one BRPA cycle: cold, on HF orbitals, at full accuracy",
        cold["units"],
        9000,
        note=context(cold),
    )
    found = measure("run", settings=ring(254, method="rpa+sosex"), repeats=15)
    row("H254, RPA+SOSEX", found["units"], 2500, note=context(found))


def h1050(_: str) -> None:
    found = brpa_cycles(1050, 7000, repeats=1, algorithm="cubic")
    row("H1050, BRPA, GB on one rank", found["peak"] / 1e9, 2)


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


def molecules(scratch: str) -> None:
    found = measure("benzene", scratch=scratch)
    for ours, theirs, limit in (("rpa+sosex", "pyscf rpa", 4), ("mp2", "pyscf mp2", 1)):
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


def ranks(scratch: str) -> None:
    works = {
        "H350, BRPA": {"settings": ring(350), "repeats": 3},
        "H350, RPA+SOSEX": {"settings": ring(350, method="rpa+sosex"), "repeats": 12},
        "Benzene, RPA+SOSEX": {"scratch": scratch, "repeats": 8},
    }
    for name, work in works.items():
        found = measure("speed_up", 2, **work)
        note = f"{found['one']:.2f} s against {found['all']:.2f} s; "
        note += f"two separate runs reach {2 * found['one'] / found['each']:.2f}"
        row(f"{name}, 2 ranks over 1", found["one"] / found["all"], 1.8, True, note)
        one, two = found["energies"]
        row(f"{name}, energy on 2 ranks less 1", abs(one - two), 1e-9)


def auto(_: str) -> None:
    """An algorithm is left out once it is far behind and of higher order."""
    cases = [(n, "brpa") for n in (6, 30, 62, 126)]
    cases += [(n, "rpa+sosex") for n in (6, 30, 62, 126, 254, 510, 1050)]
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


def start_up(scratch: str) -> None:
    job = ["run", "--model", "hydrogen", "--lattice", "ring", "--size", "6", "--overwrite"]
    commands = (
        [sys.executable, "-m", "brpa_mpi", *job, "--output", f"{scratch}/h6.h5"],
        [sys.executable, "-c", "import numpy, scipy.linalg, h5py, mpi4py.MPI"],
    )
    options = {"env": os.environ | ONE_THREAD, "capture_output": True, "check": True}
    rounds = [
        [timed(lambda c=c: subprocess.run(c, **options))[0] for c in commands] for _ in range(7)
    ]
    ours, imports = map(statistics.median, zip(*rounds, strict=True))
    row(
        "brpa run on H6, over the bare imports",
        ours / imports,
        2,
        note=f"{ours:.2f} s against {imports:.2f} s",
    )


def scaling(_: str) -> None:
    """Bond alternation keeps the gap fixed."""
    small, large = (
        measure(
            "cycle", settings=ring(size, alternation=0.1, algorithm="cubic"), repeats=3, trace=True
        )
        for size in (256, 512)
    )
    note = f"{small['seconds']:.2f} s and {large['seconds']:.2f} s"
    note += "".join(f"; {f.get('% of pairs', 100)}% of pairs" for f in (small, large))
    row(
        "cubic, exponent of time, 256 to 512 sites",
        math.log2(large["seconds"] / small["seconds"]),
        3.3,
        note=note,
    )
    row("cubic, exponent of memory", math.log2(large["allocated"] / small["allocated"]), 2.1)


def paper(_: str) -> None:
    """One cold BRPA cycle, each at the loosest tol that brings sigma within 1e-7."""
    for size in (30, 62, 126):
        found = {}
        for name in ("auto", "conventional", "contour"):
            for tol in (1e-5, 1e-6, 1e-7, 1e-8):
                settings, repeats = ring(size, algorithm=name, tol=tol), 3 if name == "auto" else 1
                found[name] = measure(
                    "cycle", settings=settings, repeats=repeats, against="quintic"
                )
                if found[name]["sigma_error"] <= 1e-7:
                    break
        note = "; ".join(
            f"{n} {f['seconds']:.3g} s, error {f['sigma_error']:.0e}" for n, f in found.items()
        )
        row(
            f"H{size}, auto's speed over contour",
            found["contour"]["seconds"] / found["auto"]["seconds"],
            20,
            True,
            note,
        )


def plan(_: str) -> None:
    for size, method, count in ((102, "brpa", 1), (510, "brpa", 2), (1050, "rpa+sosex", 2)):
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


def honeycomb(_: str) -> None:
    lattice = {"lattice": "honeycomb", "size": [22, 23], "periodic": True, "method": "rpa+sosex"}
    for model in ({"model": "hubbard", "u": 2}, {"model": "ppp"}):
        found = measure("run", 2, settings=lattice | model)
        note = (
            f"{found['algorithm']}, {found['peak'] / 1e9:.2f} GB a rank, e_tot {found['e_tot']:.6f}"
        )
        row(
            f"{model['model']} honeycomb, 1,012 sites, RPA+SOSEX on 2 ranks, seconds",
            found["seconds"],
            note=note,
        )


def largest(_: str) -> None:
    found = measure("run", 2, settings=ring(LARGEST))
    note = (
        f"{found['cycles']} cycles, {found['peak'] / 1e9:.2f} GB a rank, e_tot {found['e_tot']:.6f}"
    )
    waiting = 1 - min(found["rank_seconds"]) / found["seconds"]
    note += f"; {context(found)}; a rank waited {waiting:.1%}"
    note += f" and sent {max(found['rank_bytes']) / 1e9:.1f} GB"
    note += "; " + ", ".join(f"{step} {s:.0f} s" for step, s in found["timings"].items())
    note += f"; planned {found['planned_seconds']:.0f} s, {found['planned_peak'] / 1e9:.2f} GB"
    row(f"H{LARGEST}, converged BRPA on 2 ranks, minutes", found["seconds"] / 60, 30, note=note)


LARGEST = 1890
SECTIONS = (
    h254,
    one_shot,
    h1050,
    molecules,
    ranks,
    auto,
    start_up,
    scaling,
    paper,
    plan,
    honeycomb,
)

if __name__ == "__main__":
    known = {section.__name__: section for section in (*SECTIONS, largest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(known))
    names = parser.parse_args().sections or [section.__name__ for section in SECTIONS]
    if unknown := set(names) - set(known):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(known)}")
    print("| Work | Measured | Target | | Notes |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            known[name](folder)
