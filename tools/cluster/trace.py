"""Count the work of BRPA on a hydrogen ring, on more ranks than the machine has cores.

Each run adds a line to build/traces.jsonl, which projection.py reads. It has the CPU time and the
bytes of each step, from traced_run.py, and the peak memory of all ranks together. A shared machine
drifts, so the times are scaled to a core of fixed speed. This needs Linux, a C compiler and the
MPICH wheel.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tools.benchmarks.measure import ONE_THREAD, launcher

TRACES = Path(__file__).parents[2] / "build/traces.jsonl"
CORE_FLOPS = 40e9  # a second, in DGEMM
PROBE_SIZE = 600  # of a DGEMM that is brief, but leaves the core's own caches as the job's do


def descendants(process: int) -> list[int]:
    children = [
        int(child)
        for task in Path(f"/proc/{process}/task").iterdir()
        for child in (task / "children").read_text().split()
    ]
    return [process, *(x for child in children for x in descendants(child))]


def bytes_in(report: str, field: str) -> int:
    return 1024 * int(report.split(f"\n{field}:")[1].split()[0])


def watch(job: subprocess.Popen) -> tuple[int, float]:
    """The peak memory, which counts a shared page once, and the DGEMM rate while the job runs."""
    peak, probes, (left, right, product) = 0, [], np.ones((3, PROBE_SIZE, PROBE_SIZE))
    while job.poll() is None:
        start = time.thread_time()
        np.matmul(left, right, out=product)
        probes.append(time.thread_time() - start)
        with suppress(OSError, IndexError):  # a process has just ended
            reports = [Path(f"/proc/{x}/smaps_rollup").read_text() for x in descendants(job.pid)]
            peak = max(peak, sum(bytes_in(report, "Pss") for report in reports))
            # A lone rank is the job itself, and its own record misses no brief peak.
            peak = max(peak, bytes_in(Path(f"/proc/{job.pid}/status").read_text(), "VmHWM"))
        time.sleep(0.05 + 30 * (time.thread_time() - start))  # so as to take 3% of a core
    return peak, 2 * PROBE_SIZE**3 / np.mean(probes)


def trace(sites: int, ranks: int, scratch: Path) -> dict:
    clock, steps = scratch / "mpi_clock.so", scratch / "steps.json"
    source = Path(__file__).with_name("mpi_clock.c")
    subprocess.run(["cc", "-O", "-shared", "-fPIC", source, "-o", clock, "-ldl"], check=True)
    environment = os.environ | ONE_THREAD | {"MPIR_CVAR_POLLS_BEFORE_YIELD": "10"}
    environment["MPI_CLOCK_LIBRARY"] = str(Path(sys.prefix, "lib/libmpi.so.12"))
    command = [*launcher(ranks), "env", f"LD_PRELOAD={clock}", sys.executable]
    command += ["-m", "tools.cluster.traced_run", steps, "run", "--model", "hydrogen"]
    command += ["--lattice", "ring", "--size", str(sites), "--json", "--max-memory", "1TB"]
    with (scratch / "result.json").open("w+") as output:
        job = subprocess.Popen(command, env=environment, stdout=output)
        with threadpool_limits(1):
            memory, rate = watch(job)
        if job.returncode:
            sys.exit(job.returncode)
        output.seek(0)
        result = json.load(output)
    found = {"sites": sites, "ranks": ranks, "memory": memory, "e_tot": result["e_tot"]}
    counted = json.loads(steps.read_text())
    for step in counted.values():
        step |= {key: step[key] * rate / CORE_FLOPS for key in ("work", "critical")}
    return found | {"cycles": result["cycles"], "rate": rate, "steps": counted}


def show(run: dict) -> None:
    figures = f"{run['e_tot']:.9f}, {run['memory'] / 1e9:.2f} GB, {run['rate'] / 1e9:.0f} Gflop/s"
    print(f"H{run['sites']} on {run['ranks']}: {figures}")
    print(
        "| Step | CPU seconds | Critical path | MB of a rank | Collectives |\n" + "|---" * 5 + "|"
    )
    for name, step in run["steps"].items():
        figures = f"{step['work']:.2f} | {step['critical']:.3f} | {step['bytes'] / 1e6:.0f}"
        print(f"| {name} | {figures} | {step['collectives']} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int)
    parser.add_argument("ranks", type=int, nargs="+")
    arguments = parser.parse_args()
    TRACES.parent.mkdir(exist_ok=True)
    cores = sorted(os.sched_getaffinity(0))
    for ranks in arguments.ranks:
        os.sched_setaffinity(0, cores[:ranks])  # the DGEMM must run on a core that the job uses
        with tempfile.TemporaryDirectory() as scratch:
            run = trace(arguments.sites, ranks, Path(scratch))
        with TRACES.open("a") as file:
            print(json.dumps(run), file=file)
        show(run)


if __name__ == "__main__":
    main()
