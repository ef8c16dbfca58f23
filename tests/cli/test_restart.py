"""Real signals to real processes."""

import json
import signal
import sys
import time
from pathlib import Path

import pytest

from brpa_mpi import solve
from brpa_mpi.models import hydrogen, ring
from brpa_mpi.store.record import read_record
from tests.launch import BRPA, finished, started, wait_until

JOB = "run --model hydrogen --lattice ring --size 62 --algorithm quartic -o a.h5 --json".split()  # noqa: SIM905
# Slowed down, so that a signal arrives before the end on any machine.
SLOWED = """
import sys, time
from brpa_mpi.cli import main
from brpa_mpi.correlation.exchange import quartic

add = quartic._ChannelLoop.add
quartic._ChannelLoop.add = lambda *arguments: (time.sleep(0.5), add(*arguments))
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(solve(hydrogen(ring(62)), tol=1e-8).e_tot, abs=62e-7)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 0), (signal.SIGINT, 0)]
)
def test_a_signal_leads_to_a_checkpoint_that_resumes(number, ranks, brpa, expected):
    with started([sys.executable, "-c", SLOWED, *JOB], ranks) as process:
        wait_until(lambda: Path("a.h5").exists() and brpa.json("show a.h5")["cycles"], process)
        assert "not converged yet" in brpa("show a.h5").out
        process.send_signal(number)
        _, log = process.communicate(timeout=60)
    assert process.returncode == 75, log
    assert "rerun the same command" in log
    result = json.loads(finished([*BRPA, *JOB], ranks=3 - ranks).stdout)
    assert result["cycles_resumed"] >= 1
    assert result["e_tot"] == expected


def test_time_limits(brpa, monkeypatch, expected):
    brpa(JOB, "--max-time 1e-6", status=75)
    assert read_record(Path("a.h5")).result is None
    with monkeypatch.context() as patch:
        patch.setattr("brpa_mpi.cli.run.slurm_seconds_left", lambda: 0.0)
        brpa(JOB, status=75)
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) - 60))  # since extended
    assert json.loads(brpa(JOB).out)["e_tot"] == expected


def test_a_write_that_fails_midway_leaves_the_last_good_file(brpa, folder):
    brpa(JOB, "--max-cycle 1", status=3)
    before = Path("a.h5").read_bytes()
    script = (
        "import resource, signal, sys; from mpi4py import MPI; from brpa_mpi.cli import main\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    job = finished([sys.executable, "-c", script, *JOB])
    assert job.returncode == 1, job.stderr
    assert "could not be written" in job.stderr and "Traceback" not in job.stderr
    assert "e_tot " in job.stderr  # the log keeps the energy
    assert Path("a.h5").read_bytes() == before
    assert [path.name for path in folder.iterdir()] == ["a.h5"]


@pytest.mark.slow
def test_kills_at_random_moments():
    job = finished([sys.executable, "-m", "tools.cluster.kill_test", "--kills", "6"])
    assert job.returncode == 0, job.stdout + job.stderr
