"""Kill a job at random moments, rerun it, and compare energies: kill_test.py [--kills N]

Every other kill waits for a checkpoint that is being written. Reruns use other rank counts.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from tools.benchmarks.measure import ONE_THREAD, launcher

SITES, TOL = 86, 1e-7
# Each rank leaves its process id in a file, so that the kill reaches exactly these processes.
RANK = """
import os, sys
open(f"{os.getpid()}.pid", "w")
from brpa_mpi.cli import main
sys.exit(main())
"""
JOB = f"run --model hydrogen --lattice ring --size {SITES} --algorithm quartic --json -o job.h5"


def start(folder: Path, ranks: int) -> subprocess.Popen:
    command = [*launcher(ranks), sys.executable, "-c", RANK, *JOB.split()]
    return subprocess.Popen(
        [*command, "--checkpoint-interval", "0.02"],
        cwd=folder,
        env=os.environ | ONE_THREAD,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def complete(folder: Path, ranks: int) -> dict:
    job = start(folder, ranks)
    output, log = job.communicate(timeout=600)
    if job.returncode:
        sys.exit(f"a run failed with status {job.returncode}:\n{log.decode()}")
    return json.loads(output)


def kill(folder: Path, ranks: int, delay: float, during_write: bool) -> tuple[bool, float]:
    """Kill one rank. Returns whether that cut a write short, and how long the job outlived it."""
    job = start(folder, ranks)
    while not (folder / "job.h5").exists() and job.poll() is None:
        time.sleep(0.005)
    time.sleep(delay)
    victim = int(min(folder.glob("*.pid")).stem)
    while during_write and job.poll() is None and not any(folder.glob(".*.partial")):
        pass
    if job.poll() is None:
        with suppress(ProcessLookupError):
            os.kill(victim, signal.SIGKILL)
    killed = time.monotonic()
    job.communicate(timeout=60)
    return any(folder.glob(".*.partial")), time.monotonic() - killed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills, draw = parser.parse_args().kills, random.Random(0)
    errors, cut_writes, lingering, resumed = [], 0, [], []
    with tempfile.TemporaryDirectory() as scratch:
        whole = complete(Path(scratch), 2)
        for attempt in range(kills):
            folder = Path(scratch, str(attempt))
            folder.mkdir()
            delay = draw.uniform(0, 0.8 * whole["seconds"])
            cut, seconds = kill(folder, draw.choice([1, 2]), delay, during_write=attempt % 2 == 1)
            rerun = complete(folder, draw.choice([1, 2, 3]))
            errors.append(abs(rerun["e_tot"] - whole["e_tot"]) / (SITES * TOL))
            cut_writes += cut
            lingering.append(seconds)
            resumed.append(rerun["cycles_resumed"])
    print(f"{kills} kills, {cut_writes} of them during a write; cycles resumed: {resumed}")
    print(f"the largest error of a rerun is {max(errors):.3f} tol")
    print(f"a job outlived its killed rank by at most {max(lingering):.2f} s")
    sys.exit(max(errors) >= 1 or max(lingering) > 10)


if __name__ == "__main__":
    main()
