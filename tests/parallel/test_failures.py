"""Whole jobs that go wrong. A hang fails by the time limit of `finished`."""

import json
import sys

import pytest

from tests.launch import BRPA, finished

RING = ["run", "--model", "hydrogen", "--lattice", "ring", "--size", "14"]
SABOTAGE = """
import os, signal, sys
from mpi4py import MPI
from brpa_mpi.cli import main
from brpa_mpi.correlation.exchange import quintic

def fail(*_):
    {failure}

if MPI.COMM_WORLD.rank in {ranks}:
    quintic._Loop.add = fail
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("ranks", [[1], [0, 1]])
def test_an_exception_ends_the_job_with_one_message(ranks):
    script = SABOTAGE.format(failure="raise ZeroDivisionError('on purpose')", ranks=ranks)
    job = finished([sys.executable, "-c", script, *RING], ranks=2)
    assert job.returncode == 1
    assert job.stderr.count("ZeroDivisionError: on purpose") == 1


def test_a_killed_rank_ends_the_job():
    script = SABOTAGE.format(failure="os.kill(os.getpid(), signal.SIGKILL)", ranks=[1])
    job = finished([sys.executable, "-c", script, *RING], ranks=2)
    assert job.returncode not in (0, 75)
    assert "e_tot" not in job.stdout


def test_bad_input_gets_one_message_on_several_ranks(folder):
    (folder / "bad.xyz").write_text("3\n\nH 0 0 0\nH 0 0 1\n")
    job = finished([*BRPA, "run", "bad.xyz", "--model", "hydrogen"], ranks=3)
    assert job.returncode == 2
    assert job.stderr.count("bad.xyz, line 1: 3 atoms are declared") == 1
    assert "Traceback" not in job.stderr


def test_without_an_mpi_library_it_runs_serially():
    job = finished([*BRPA, *RING, "--json"], MPI4PY_LIBMPI="/nonexistent/libmpi.so")
    assert json.loads(job.stdout)["e_tot"] == pytest.approx(-7.420872413, abs=14e-7)
    assert "no MPI library" in job.stderr


def test_a_launcher_that_does_not_match_the_library(folder):
    job = finished([*BRPA, *RING, "-o", "ring.h5"], ranks=2, MPI4PY_LIBMPI="/nonexistent/libmpi.so")
    assert job.returncode == 2
    assert "did not join them" in job.stderr
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_messages_over_2_gb():
    script = (
        "import numpy as np; from brpa_mpi.parallel.team import team_of; team = team_of()\n"
        "array = team.on_root(lambda: np.arange(2**28 + 5.0))\n"
        "assert (team.sum(array)[[1, -1]] == [2, 2 * (2**28 + 4)]).all()\n"
    )
    job = finished([sys.executable, "-c", script], ranks=2)
    assert job.returncode == 0, job.stderr


def test_scalapack_between_nodes_works_or_is_passed_over():
    """MPICH takes each clique for a node. On UCX, its version 5.0 would hang in ScaLAPACK."""
    script = """
import numpy as np
from brpa_mpi.parallel import linalg, rows, team
linalg.grid_shape, linalg.placement.LARGE_SIZE = lambda *_: (1, 2), 0
split = rows.Rows(team.team_of(), 30)
matrix = np.cos(np.outer(range(30), range(30)))
values = linalg.eigh(split, split.part(matrix)[None])[0]
assert np.allclose(values, np.linalg.eigvalsh(matrix))
"""
    job = finished([sys.executable, "-c", script], ranks=2, MPIR_CVAR_NUM_CLIQUES="2")
    assert job.returncode == 0, job.stderr
