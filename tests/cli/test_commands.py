import csv
import json
import logging
from pathlib import Path

import pytest

from brpa_mpi.models import ring
from brpa_mpi.parallel import progress, resources
from brpa_mpi.units import ANGSTROM
from tests.launch import BRPA, JOBS, finished

RING = "--model hydrogen --lattice ring --size"


def xyz(positions):
    return f"{len(positions)}\n\n" + "".join(f"H {x} {y} {z}\n" for x, y, z in positions / ANGSTROM)


def test_the_main_job_on_two_ranks(brpa):
    Path("ring.xyz").write_text(xyz(ring(30)))
    arguments = [
        "run",
        "ring.xyz",
        "--model",
        "hydrogen",
        "--method",
        "brpa",
        "--output",
        "ring.h5",
    ]
    job = finished([*BRPA, *arguments, "--json"], ranks=2)
    result = json.loads(job.stdout)
    assert result["e_tot"] == pytest.approx(-15.974121882, abs=30e-7)
    assert (result["ranks"], result["converged"], result["cycles_resumed"]) == (2, True, 0)
    for part in (
        "input = ring.xyz",
        "algorithm: quintic",
        "nodes",
        "residual",
        "e_tot ",
        "seconds on 2",
    ):
        assert part in job.stderr
    assert job.stderr.count("e_tot ") == 1
    assert brpa.json("show ring.h5") == result
    assert f"{result['e_tot']:.10f}" in brpa("show ring.h5").out


def test_verify_prints_the_difference(brpa):
    assert "ACFD integral; difference" in brpa("run", RING, "14 --method rpa --verify").out


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (f"run {RING} 6 --metod mp2", 2, "did you mean '--method'"),
        (f"run {RING} 6 --method ccsd", 2, "unknown method"),
        (f"run {RING} 6 --tol big", 2, "--tol: 'big' is not a number"),
        (f"run {RING} 6 --spin 1", 2, "parity"),
        (f"run {RING} 6 --charge -7", 2, "impossible"),
        (f"run {RING} 600 --max-memory 200MB", 2, "It would fit with --max-memory"),
        ("run missing.xyz --model hydrogen", 2, "missing.xyz: cannot be read"),
        ("run close.xyz --model hydrogen", 2, "close.xyz, line 4: atoms 1 and 2 overlap"),
        (
            "run water.xyz --model hydrogen",
            2,
            "water.xyz, line 3: the hydrogen model has H, but no O",
        ),
        ("run water.xyz", 2, "needs --model"),
        ("run", 2, "give either an input file or a lattice"),
        ("show water.xyz", 2, "not a brpa-mpi result"),
        ("", 2, "required"),
        (f"run {RING} 8", 3, "closed shells hold 6 and 10"),
        (f"run {RING} 14 --max-cycle 2", 3, "did not converge"),
        ("run --model hubbard --lattice chain --size 6 --u -3 --method rpa", 3, "unstable"),
        (f"run {RING} 14 --max-time 1e-6", 75, "no checkpoint"),
    ],
)
def test_exit_status_and_message(arguments, status, cause, brpa):
    Path("close.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0\n")
    Path("water.xyz").write_text((JOBS / "water.xyz").read_text())
    output = brpa(arguments, status=status)
    assert cause in output.err
    assert "e_tot" not in output.out


def test_ppp_ignores_hydrogens(brpa):
    carbons = (JOBS / "benzene.xyz").read_text()
    Path("a.xyz").write_text(carbons.replace("6", "7", 1) + "H 0 2.5 0\n")
    energies = {
        brpa.json("run", path, "--model ppp")["e_tot"] for path in ("a.xyz", JOBS / "benzene.xyz")
    }
    assert len(energies) == 1


def test_a_scan_is_warm_started_resumable_and_tabulated(brpa):
    scan = [
        "run",
        "--model hubbard --lattice ladder --size 4 --disorder 1 --method mp2",
        "--scan u=2:2.02:3 -o u.h5",
    ]
    brpa(*scan, "--point 1")
    assert not Path("u.csv").exists()
    points = brpa.json(*scan)["points"]
    assert [point["cycles_resumed"] for point in points] == [1, 0, 0]
    rows = list(csv.DictReader(Path("u.csv").read_text().splitlines()))
    brpa(*scan[:2], "--u 2.02 -o cold.h5")
    assert float(rows[2]["e_tot"]) == pytest.approx(brpa.json("show cold.h5")["e_tot"], abs=1e-8)
    cold, warm = (brpa("show", name).out.count("\nhf ") for name in ("cold.h5", "u-003.h5"))
    assert warm < cold
    Path("u.csv").write_text("my own table\n")
    assert "not the table of this scan" in brpa.error(*scan)


def test_frames_are_never_picked_silently(brpa):
    Path("a.xyz").write_text(xyz(ring(6)) + xyz(ring(8)) + xyz(ring(14)))
    assert "holds 3 frames" in brpa.error("run a.xyz --model hydrogen")
    assert brpa.json("run a.xyz --model hydrogen --frame 3")["nelec"] == [7, 7]
    assert "1 of 3 points" in brpa.error("run a.xyz --model hydrogen --scan frames", status=3)
    rows = list(csv.DictReader(Path("scan.csv").read_text().splitlines()))
    assert float(rows[0]["e_tot"]) == pytest.approx(-3.244923243, abs=6e-7)
    assert rows[1]["e_tot"] == "" and "no gap" in rows[1]["status"]
    brpa("plot scan.csv")
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_plots(name, start, brpa):
    brpa("run", JOBS / "naphthalene.xyz", "--model ppp --charge 1 --tol 1e-4 -o a.h5")
    brpa("plot a.h5 -o", name)
    assert Path(name).read_bytes().startswith(start)
    assert "must end in" in brpa.error("plot a.h5 -o a.h5")


def test_plan_falls_with_ranks_and_grows_with_size(brpa):
    small, large, spread = (
        brpa.json("plan", RING, rest)
        for rest in ("30", "1050", "1050 --ranks 16 --ranks-per-node 4")
    )
    assert (small["algorithm"], large["algorithm"]) == ("quintic", "cubic")
    assert small["seconds"] < spread["seconds"] < large["seconds"] / 4
    assert small["memory_per_rank"] < spread["memory_per_rank"] < large["memory_per_rank"]
    assert spread["memory_per_rank"] < spread["memory_per_node"] < 4 * spread["memory_per_rank"]


def test_the_slurm_memory_limit_refuses_a_job(brpa, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "200")
    assert "the Slurm allocation is 210 MB" in brpa.error("run", RING, "602")


def test_cgroup_limits_of_both_versions(folder):
    for path, limit in {
        "job/memory.max": "5000",
        "job/step/memory.max": "max",
        "memory/old/memory.limit_in_bytes": "7000",
    }.items():
        (folder / path).parent.mkdir(parents=True)
        (folder / path).write_text(limit)
    (folder / "membership").write_text("0::/job/step\n4:memory:/old\n3:cpu:/other\n")
    assert resources._cgroup_limits(folder, folder / "membership") == [5000, 7000]


def test_doctor(brpa, monkeypatch):
    report = brpa.json("doctor")
    assert report["ranks"] == sum(report["ranks_per_node"].values()) == 1
    assert report["mpi_library"] and report["blas"] and report["blas_threads"] >= 1
    assert report["large_matrices"].startswith("LAPACK")
    monkeypatch.setenv("BRPA_SCALAPACK", "off")
    assert "ScaLAPACK: turned off" in brpa("doctor").out
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert "started 4 processes" in brpa.error("doctor")


def test_progress_lines_are_sparse_and_give_the_time_left(monkeypatch, caplog):
    clock = iter(range(1000))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with caplog.at_level(logging.INFO):
        bar = progress.Progress(logging.getLogger("progress"), "exchange", 100)
        for done in range(1, 101):
            bar.update(done)
    assert caplog.messages[0].strip() == "exchange: 10%, 0:01:30 left"
    assert len(caplog.messages) == 4
