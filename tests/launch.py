"""Separate processes, for the tests of launchers, signals and crashes."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
BRPA = [sys.executable, "-m", "brpa_mpi"]


def mpiexec(ranks):
    """The launcher of this environment's MPI; none for no ranks."""
    beside = Path(sys.executable).with_name("mpiexec")
    launcher = os.environ.get("BRPA_TEST_MPIEXEC", str(beside) if beside.exists() else "mpiexec")
    return [launcher, "-n", str(ranks)] if ranks else []


@contextmanager
def started(command, ranks=0, **environment):
    process = subprocess.Popen(
        [*mpiexec(ranks), *map(str, command)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def finished(command, ranks=0, **environment):
    """A hang fails by the time limit."""
    with started(command, ranks, **environment) as process:
        out, err = process.communicate(timeout=120)
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)
