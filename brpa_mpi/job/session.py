"""A calculation with all that surrounds it: threads, the log, and the store."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from brpa_mpi.errors import Interrupted
from brpa_mpi.parallel.failure import abort_on_failure
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.threads import fitted_threads
from brpa_mpi.result import Result, Snapshot
from brpa_mpi.scf import report
from brpa_mpi.scf.driver import Driver, Start
from brpa_mpi.scf.problem import Problem

if TYPE_CHECKING:
    from brpa_mpi.store.output import Store


def calculate(
    problem: Problem,
    runtime: Runtime,
    output: Path | None = None,
    overwrite: bool = False,
    admit: Callable[[], None] = lambda: None,
    private: bool = True,
) -> Result:
    """Run, resume, or return what `output` holds already. Collective.

    `admit` may refuse the work, once it is known that there is some. Unless `private`, the
    result's arrays are read-only and held once per node.
    """
    with abort_on_failure(runtime.team.comm), fitted_threads(runtime.team) as runtime.threads:
        store = None
        if output is not None:
            from brpa_mpi.store.output import Store

            store = Store(output, problem, runtime, overwrite)
        report.opening(problem.setup, runtime, problem.settings, problem.notes)
        if store and store.previous and (finished := store.previous.result):
            runtime.log.info("%s holds this result already\n\n%s", output, report.summary(finished))
            return replace(finished, cycles_resumed=finished.cycles)
        admit()
        result = (
            _stored_run(problem, runtime, store) if store else _run(problem, runtime, problem.start)
        )
        runtime.log.info("\n%s", report.summary(result))
        if store:
            store.finish(result)
        result = _with_own_arrays(result) if private else result
        runtime.team.shared.release_unused()
        return result


def holds_result(output: Path, size: int) -> bool:
    """Whether `output` looks finished, for a system of this `size`. The store checks the rest."""
    if not os.path.isfile(output):  # noqa: PTH113 - Path.is_file raises for some bad names
        return False
    import h5py

    try:
        with h5py.File(output, "r", locking=False) as file:
            return bool(file.attrs["status"] == b"finished" and file["input"].attrs["size"] == size)
    except (OSError, KeyError, ValueError):
        return False


def _with_own_arrays(result: Result) -> Result:
    fields = vars(result).items()
    copies: Any = {k: np.array(v, order="C") for k, v in fields if isinstance(v, np.ndarray)}
    return replace(result, **copies)


def _stored_run(problem: Problem, runtime: Runtime, store: "Store") -> Result:
    runtime.log.info("output        %s", store.describe())
    start, runtime.save_partial = problem.start, store.save_partial
    if store.previous:
        start, runtime.resume_from = (
            replace(start, snapshot=store.previous.snapshot),
            store.previous.partial,
        )
    try:
        return _run(problem, runtime, start, store.save)
    except Interrupted as stop:
        if not store.has_checkpoint:
            store.save(None)
        fate = "rerun the same command to resume" if store.has_checkpoint else "nothing was saved"
        raise Interrupted(f"{stop}; {fate}") from None


def _run(
    problem: Problem,
    runtime: Runtime,
    start: Start,
    save: Callable[[Snapshot], None] = lambda _: None,
) -> Result:
    team = runtime.team
    clock, waited, sent = time.perf_counter(), team.traffic.seconds, team.traffic.bytes
    result = Driver(problem.setup, runtime, save).run(start)
    seconds = time.perf_counter() - clock
    computing = seconds - (team.traffic.seconds - waited)
    rank_seconds, rank_bytes = zip(
        *team.gather((computing, team.traffic.bytes - sent)), strict=True
    )
    seconds, timings = team.broadcast((seconds, dict(runtime.timings)))
    return replace(
        result,
        ranks=team.size,
        seconds=seconds,
        timings=timings,
        rank_seconds=rank_seconds,
        rank_bytes=rank_bytes,
    )
