"""brpa run --scan: one result file for each point, and one CSV table."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi.cli.dispatch import print_json
from brpa_mpi.cli.run import prepare, run_job, run_problem
from brpa_mpi.cli.stop import Stop
from brpa_mpi.errors import InputError, SolutionError
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.job import scan_limit
from brpa_mpi.job.composite import is_composite
from brpa_mpi.job.keys import Settings, parse_settings
from brpa_mpi.job.scan_points import scan_points
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals, Result, scalars
from brpa_mpi.scf.problem import Problem
from brpa_mpi.store import scan_table


def run_scan(arguments: argparse.Namespace, settings: Settings, team: Team, stop: Stop) -> None:
    """A point without a solution is recorded, and the scan goes on."""
    scan = team.on_root(lambda: scan_points(settings))
    output = settings.get("output", Path("scan.h5"))
    table, count = output.with_suffix(".csv"), len(scan.values)
    if arguments.point is not None and not 1 <= arguments.point <= count:
        raise InputError(f"the scan has the points 1 to {count}, but no point {arguments.point}")
    whole = arguments.point is None
    changes = [
        parse_settings({scan.key: text}, lambda key: f"scan of {key}") for text in scan.texts
    ]
    if whole:
        team.on_root(lambda: scan_table.claim(table, scan.column, arguments.overwrite))
    log = Runtime(team).log
    rows: list[dict[str, Any]] = []
    by_size: dict[int, dict[str, Any]] = {}  # of a scan that has a limit
    last: tuple[Problem, Result] | None = None
    for point in range(1, count + 1) if whole else [arguments.point]:
        log.info("\npoint %d of %d: %s = %s", point, count, scan.key, scan.texts[point - 1])
        own = {key: value for key, value in settings.items() if key != "scan"}
        own |= changes[point - 1] | {"output": output}
        for key in {"output", "molden"} & set(own):
            own[key] = own[key].with_stem(f"{own[key].stem}-{point:03d}")
        row = {scan.column: scan.values[point - 1], "file": own["output"].name}
        try:
            if is_composite(own):
                result = run_job(own, team, stop, arguments.overwrite)
            else:
                problem = prepare(own, team, arguments.overwrite)
                result = run_problem(_warm_started(problem, last), team, stop, arguments.overwrite)
                last = problem, result
            rows.append(row | {"status": "converged"} | scalars(result))
            if scan.key in scan_limit.COUNTED:
                by_size[scan_limit.size_of(scan.key, result)] = rows[-1]
        except SolutionError as error:
            log.info("point %d failed: %s", point, error)
            rows.append(row | {"status": str(error), "converged": False})
        if whole:
            team.on_root(lambda: scan_table.write(table, scan.column, rows))
    if whole:
        log.info("\nwrote %s", table)
    if limit := scan_limit.extrapolated_limit(by_size):
        log.info("\n%s", scan_limit.describe_limit(scan.key, limit))
    if arguments.json:
        print_json({"scan": scan.column, "points": rows} | ({"limit": limit} if limit else {}))
    if failed := [row for row in rows if not row["converged"]]:
        raise SolutionError(
            f"{len(failed)} of {len(rows)} points have no solution; the first is "
            f"{scan.column} = {failed[0][scan.column]:g}: {failed[0]['status']}"
        )


def _warm_started(problem: Problem, last: tuple[Problem, Result] | None) -> Problem:
    """Start from the last point's orbitals, where they are orbitals of the same system."""
    if last is None:
        return problem
    (before, result), setup = last, problem.setup
    old, new = before.setup.hamiltonian, setup.hamiltonian
    if (old.size, old.nelec, before.symbols) != (new.size, new.nelec, problem.symbols):
        return problem
    if isinstance(new, PeriodicHamiltonian) or not _is_near(before, problem):
        return problem
    coeff = result.mo_coeff[: setup.spins]
    if "basis" in new.arrays():  # keep the AO coefficients, and make them orthonormal again
        moved = np.linalg.lstsq(new.arrays()["basis"], old.arrays()["basis"], rcond=None)[0]
        coeff = np.linalg.qr(moved @ coeff)[0]
    guess = Orbitals(result.mo_energy[: setup.spins], coeff)
    return replace(problem, start=replace(problem.start, guess=guess))


def _is_near(before: Problem, problem: Problem) -> bool:
    """Unrelated frames, or another disorder, would start in the wrong state."""
    if before.settings.get("seed") != problem.settings.get("seed"):
        return False
    if "frame" not in problem.settings or before.positions is None or problem.positions is None:
        return True
    return bool(np.abs(before.positions - problem.positions).max() < 1.0)
