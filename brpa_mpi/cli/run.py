"""brpa run."""

import argparse
from dataclasses import replace

from brpa_mpi.cli.arguments import settings_of
from brpa_mpi.cli.dispatch import print_json
from brpa_mpi.cli.stop import Stop, grace_seconds
from brpa_mpi.errors import InputError, Interrupted
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.job.build import build_problem
from brpa_mpi.job.composite import is_composite, run_composite
from brpa_mpi.job.keys import Settings
from brpa_mpi.job.planning import admission, memory_for_rank
from brpa_mpi.job.session import calculate
from brpa_mpi.parallel.launcher import require_joined
from brpa_mpi.parallel.resources import slurm_seconds_left
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.threads import fitted_threads
from brpa_mpi.result import Result, scalars
from brpa_mpi.scf.problem import Problem


def main(arguments: argparse.Namespace, team: Team, stop: Stop) -> None:
    require_joined(team.size)
    stop.enforce(team.on_root(grace_seconds), reports=team.is_root)
    settings = settings_of(arguments, team)
    if "max_time" in settings:
        stop.after(settings["max_time"])
    if team.is_root:  # one rank's wish stops them all
        stop.before_limit(slurm_seconds_left)
    if "scan" in settings:
        from brpa_mpi.cli.scan import run_scan

        run_scan(arguments, settings, team, stop)
        return
    if arguments.point is not None:
        raise InputError("--point chooses a point of a scan, but there is no scan")
    result = run_job(settings, team, stop, arguments.overwrite)
    if arguments.json:
        print_json(scalars(result))


def run_job(settings: Settings, team: Team, stop: Stop, overwrite: bool) -> Result:
    """One calculation, or all those that fragments and a basis-set limit need."""

    def run(own: Settings, atoms: Atoms | None = None) -> Result:
        return run_problem(prepare(own, team, overwrite, atoms), team, stop, overwrite)

    if is_composite(settings):
        return run_composite(settings, team, run, overwrite=overwrite)
    return run(settings)


def prepare(settings: Settings, team: Team, overwrite: bool, atoms: Atoms | None = None) -> Problem:
    with fitted_threads(team):
        return build_problem(settings, team, atoms, overwrite)


def run_problem(problem: Problem, team: Team, stop: Stop, overwrite: bool) -> Result:
    settings = problem.settings
    limit, output = settings.get("max_memory"), settings.get("output")

    def wants_stop() -> bool:
        return stop() or (stop.output_is_closed and output is None)  # the result would go nowhere

    runtime = Runtime(team, max_memory=memory_for_rank(team, limit), wants_stop=wants_stop)
    if "checkpoint_interval" in settings:
        runtime = replace(runtime, checkpoint_seconds=settings["checkpoint_interval"])
    try:
        admit = admission(problem.setup, runtime, limit)
        result = calculate(problem, runtime, output, overwrite, admit, private=False)
    except Interrupted as error:
        if output is None:
            raise Interrupted(f"{error}; without --output there is no checkpoint") from None
        raise
    if "molden" in settings:
        from brpa_mpi.job.molecule import save_molden

        team.on_root(lambda: save_molden(problem, result))
    return result
