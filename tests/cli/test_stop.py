"""A stop signal during a step that is too long, and a log that nobody reads."""

import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest

from brpa_mpi import load
from brpa_mpi.store.record import read_record
from tests.launch import BRPA, started, wait_until

RING = "run --model hydrogen --lattice ring --size 10 --algorithm quartic".split()  # noqa: SIM905
# `hang` keeps the GIL and never returns to Python, like SciPy's LAPACK or a numba loop.
STUCK = """
import ctypes, sys, time
from pathlib import Path
from brpa_mpi.cli import main
from brpa_mpi.parallel import watchdog
from brpa_mpi.parallel.team import team_of
from brpa_mpi.store import hdf5

def hang():
    team_of().rank and team_of().barrier()
    lock = ctypes.create_string_buffer(64)
    ctypes.PyDLL(None).pthread_mutex_lock(lock)
    Path("maps").write_text(Path("/proc/self/maps").read_text())
    Path("maps").rename("stuck")
    ctypes.PyDLL(None).pthread_mutex_lock(lock)

def second_time(name, action):
    function = getattr(hdf5, name)
    def replacement(*arguments):
        if Path("a.h5").exists():
            while not watchdog.Watchdog.active._calls:
                time.sleep(0.01)
            time.sleep(0.1)  # for its thread to leave Python
            action()
        return function(*arguments)
    setattr(hdf5, name, replacement)

{}
sys.exit(main(sys.argv[1:]))
"""
IN_A_STEP = 'second_time("scratch_name", hang)'
IN_A_WRITE = 'watchdog._WRITE_SECONDS = 0.1; second_time("_commit", hang)'
IN_A_SLOW_WRITE = 'second_time("_commit", lambda: (Path("stuck").touch(), time.sleep(2)))'


def stopped(place, ranks=0):
    """The job's messages, and the cycles in its checkpoint before and after the signal."""
    command = [sys.executable, "-c", STUCK.format(place), *RING, "-o", "a.h5"]
    with started(command, ranks, BRPA_STOP_SECONDS="0.1") as process:
        wait_until(Path("stuck").exists, process)
        before = len(read_record(Path("a.h5")).history)
        process.send_signal(signal.SIGUSR1)
        _, log = process.communicate(timeout=30)
    assert process.returncode == 75, log
    assert sorted(path.name for path in Path().iterdir()) == ["a.h5", "stuck"]
    assert not any(map(os.path.exists, re.findall(r"/dev/shm/mpich\w+", Path("stuck").read_text())))
    return log, before, len(read_record(Path("a.h5")).history)


@pytest.mark.parametrize(
    ("place", "ranks"),
    [(IN_A_STEP, 2), pytest.param(IN_A_WRITE, 0, marks=pytest.mark.slow)],
    ids=["step", "write"],
)
def test_a_job_that_is_stuck_ends_and_resumes(place, ranks, brpa):
    log, before, after = stopped(place, ranks)
    assert log.count("in the middle of a step") == 1 and after == before
    assert brpa.json(RING, "-o a.h5")["e_tot"] == pytest.approx(brpa.json(RING)["e_tot"], abs=1e-6)


@pytest.mark.slow
def test_a_checkpoint_that_is_being_written_is_finished(folder):
    _, before, after = stopped(IN_A_SLOW_WRITE)
    assert after > before


@pytest.mark.slow
def test_a_second_ctrl_c_ends_a_stuck_job_at_once(folder):
    script = STUCK.format(IN_A_STEP)
    with started([sys.executable, "-c", script, *RING, "-o", "a.h5"]) as process:
        wait_until(Path("stuck").exists, process)
        process.send_signal(signal.SIGINT)
        time.sleep(2)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == -signal.SIGINT


def test_without_a_signal_the_watchdog_does_nothing(brpa, monkeypatch):
    for seconds in ("0", "inf"):
        monkeypatch.setenv("BRPA_STOP_SECONDS", seconds)
        assert "warning" not in brpa(RING).out
    for seconds in ("soon", "-1", "nan"):
        monkeypatch.setenv("BRPA_STOP_SECONDS", seconds)
        assert "BRPA_STOP_SECONDS" in brpa.error(RING)


@pytest.mark.parametrize("output", [[], ["-o", "a.h5"]], ids=["no file", "file"])
def test_with_its_log_closed_a_run_goes_on_only_for_a_file(output, folder):
    with started([*BRPA, *RING, *output]) as process:
        process.stdout.close()
        log = process.stderr.read()
    assert "Traceback" not in log
    assert process.returncode == (0 if output else 75), log
    assert not output or load("a.h5").converged
