"""What launchers, schedulers and containers tell the program, and what it makes of that."""

import math
import os
import time
from unittest.mock import Mock

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from brpa_mpi.cli import stop
from brpa_mpi.parallel import launcher, resources, shared_memory, threads
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.traffic import Traffic
from tools.lowest_versions import lowest_versions

RING = "run --model hydrogen --lattice ring --size 6 --method mp2"


@pytest.fixture
def environment(monkeypatch):
    """Sets variables, starting from none of a launcher's, and none about threads."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI_", "MPI_LOCAL", "OMPI_COMM")) or "NUM_THREADS" in name:
            monkeypatch.delenv(name)
    return lambda **values: [monkeypatch.setenv(k, str(v)) for k, v in values.items()]


@pytest.mark.parametrize(("library", "honoured"), [("MKL", 0), ("BLIS", 0), ("OPENBLAS", 1)])
def test_only_a_librarys_own_variable_keeps_its_threads(
    library, honoured, environment, monkeypatch
):
    if {x["internal_api"] for x in threadpool_info() if x["user_api"] == "blas"} != {"openblas"}:
        pytest.skip("needs OpenBLAS")
    monkeypatch.setattr(threads, "cores_per_rank", lambda _: 1)
    environment(**{f"{library}_NUM_THREADS": 3})
    with threadpool_limits(3), threads.fitted_threads(Team()) as count:
        assert count == (3 if honoured else 1)


@pytest.mark.parametrize(
    ("variables", "bound_to", "quota", "share"),
    [
        ({}, 32, math.inf, 32),
        ({}, 32, 2.5, 2),
        ({}, 32, 0.5, 1),
        ({"MPI_LOCALNRANKS": 8}, 32, math.inf, 4),
        ({"MPI_LOCALNRANKS": 8}, 32, 16, 2),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 8}, 4, math.inf, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 32}, 16, math.inf, 1),
        ({"SLURM_STEP_TASKS_PER_NODE": "16(x2),4", "SLURM_NODEID": 1}, 32, math.inf, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "16(x2),4", "SLURM_NODEID": 2}, 32, math.inf, 8),
        ({"SLURM_STEP_TASKS_PER_NODE": 4, "SLURM_STEP_ID": 4294967290}, 32, math.inf, 32),
    ],
)
def test_a_lone_rank_shares_32_cores(variables, bound_to, quota, share, environment, monkeypatch):
    environment(**variables)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(
        threads, "_allowed_cores", lambda pid=0: set(range(32 if pid else bound_to))
    )
    assert threads.cores_per_rank(Team()) == share


@pytest.mark.collective
def test_separate_runs_on_all_ranks_share_the_cores(team):
    cores = set().union(*team.gather_on_node(os.sched_getaffinity(0)))
    assert sum(team.gather_on_node(threads.cores_per_rank(Team()))) <= max(len(cores), team.size)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 2.5),
        ({"cpu/old/cpu.cfs_quota_us": "150000\n", "cpu/old/cpu.cfs_period_us": "50000\n"}, 3),
        ({"cpu/old/cpu.cfs_quota_us": "-1\n", "cpu/old/cpu.cfs_period_us": "50000\n"}, math.inf),
    ],
)
def test_cpu_quotas_of_both_cgroup_versions(files, quota, tmp_path):
    for name, text in {**files, "membership": "0::/job/step\n3:cpu,cpuacct:/old\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert resources.cpu_quota(tmp_path, tmp_path / "membership") == quota


@pytest.mark.parametrize(
    ("variables", "terminal", "status"),
    [
        ({"SLURM_STEP_ID": 4294967290}, False, 0),
        ({"SLURM_STEP_ID": 0, "SLURM_PTY_PORT": 1}, True, 0),
        ({"SLURM_STEP_ID": 1, "SLURM_PTY_PORT": 1}, False, 2),
        ({"SLURM_STEP_ID": 1, "BRPA_SEPARATE_JOBS": 1}, False, 0),
    ],
)
def test_a_serial_run_in_a_step_of_four(
    variables, terminal, status, environment, brpa, monkeypatch
):
    environment(SLURM_STEP_NUM_TASKS=4, **variables)
    monkeypatch.setattr(launcher.os, "isatty", lambda _: terminal)
    output = brpa(RING, status=status)
    assert "BRPA_SEPARATE_JOBS=1" in output.err if status else "e_tot" in output.out


@pytest.mark.parametrize(
    ("answer", "end", "left"),
    [
        ("7 1:00:00", -60, 3600),
        ("7 1:00:00", 60, 3600),
        ("7 UNLIMITED", 60, math.inf),
        ("", 600, 600),
        ("", -60, None),
    ],
)
def test_slurm_knows_better_than_the_environment(answer, end, left, environment, tmp_path):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho {answer}\n")
    (tmp_path / "squeue").chmod(0o755)
    environment(PATH=tmp_path, SLURM_JOB_ID=7, SLURM_JOB_END_TIME=int(time.time()) + end)
    assert resources.slurm_seconds_left() == pytest.approx(left, abs=30)


def test_a_job_that_is_extended_while_it_runs_goes_on(monkeypatch):
    clock = {"now": 0.0, "end": 1000.0}
    monkeypatch.setattr(stop.time, "monotonic", lambda: clock["now"])
    wanted = stop.Stop(listen=False)
    wanted.before_limit(lambda: clock["end"] - clock["now"])
    for now, end, stops in [(940, 1000, False), (960, 2000, False), (1960, 2001, True)]:
        clock.update(now=now, end=end)
        assert wanted() == stops
    clock["end"] = 9000
    assert wanted()  # some ranks may be stopping already


def test_shared_windows_are_ordered_as_mpi_asks(monkeypatch):
    """x86 keeps stores in order by itself, so only the calls can show what ARM needs."""
    spy = Mock(rank=0, size=2)
    spy.window.Shared_query.return_value = [bytearray(8000)]
    monkeypatch.setattr(shared_memory, "_allocate_window", lambda *_: spy.window)
    shared_memory.SharedMemory(spy, spy, Traffic()).zeros([1000])
    calls = [name for name, *_ in spy.mock_calls]
    assert calls[-3:] == ["window.Sync", "Barrier", "window.Sync"]
    assert "window.Lock_all" in calls and "window.Unlock_all" not in calls


def test_the_lowest_versions_follow_from_the_bounds():
    project = {"dependencies": ["a>=1.2,<3"], "optional-dependencies": {"x": ["b-c >= 4", "d"]}}
    assert lowest_versions(project) == ["a==1.2", "b-c==4"]
    with pytest.raises(SystemExit, match="no lower bound for e"):
        lowest_versions(project | {"dependencies": ["e"]})
