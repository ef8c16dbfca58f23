"""A calculation with all that surrounds it: threads, the log, the memory check and the store."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from brpa_mpi.result import Result
from brpa_mpi.runtime import Runtime
from brpa_mpi.scf import report
from brpa_mpi.scf.driver import Driver, Start
from brpa_mpi.scf.setup import Setup
from brpa_mpi.threads import fitted_threads


def calculate(setup: Setup, runtime: Runtime, start: Start) -> Result:
    """Collective."""
    team = runtime.team
    clock, waited, sent = time.perf_counter(), team.seconds_communicating, team.bytes_communicated
    with team.abort_on_failure(), fitted_threads(team) as runtime.threads:
        report.opening(setup, runtime)
        result = Driver(setup, runtime).run(start)
        seconds = time.perf_counter() - clock
        computing = seconds - (team.seconds_communicating - waited)
        rank_seconds, rank_bytes = zip(*team.gather((computing, team.bytes_communicated - sent)), strict=True)
        result = replace(result, ranks=team.size, seconds=seconds, timings=runtime.timings, rank_seconds=rank_seconds, rank_bytes=rank_bytes)
    runtime.log.info("\n%s", report.summary(result))
    return result
