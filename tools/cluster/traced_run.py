"""One job in which every rank counts its work, for trace.py: traced_run.py OUTPUT ARGUMENTS...

A rank's time between two collectives is its CPU time, so it does not matter that more ranks run
than there are cores. Waiting is left out. The slowest rank of each stretch is the critical path.
"""

import ctypes
import json
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from brpa_mpi.cli import main
from brpa_mpi.correlation.exchange import cubic
from brpa_mpi.job import session
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.scalapack import Grid
from brpa_mpi.parallel.shared_memory import SharedMemory
from brpa_mpi.parallel.team import team_of
from brpa_mpi.parallel.traffic import Traffic

FACTORISATIONS = ("eigh", "is_positive_definite", "log_determinants", "inverses")


_in_mpi = getattr(ctypes.CDLL(None), "seconds_in_mpi", lambda: 0.0)
_in_mpi.restype = ctypes.c_double


def busy_seconds() -> float:
    """CPU time, less that inside MPI's calls if mpi_clock.c is preloaded."""
    return time.thread_time() - _in_mpi()


class Trace(Traffic):
    """`stretches` gets the step, the CPU seconds and the bytes that end in each collective.

    `bytes` are this rank's own. `node_bytes` are those of the shared arrays that it reads, which
    a node of a cluster would receive once for all its ranks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.steps, self.stretches = ["start"], []
        self._mark, self.node_bytes, self._bytes = busy_seconds(), 0, 0

    def end_stretch(self) -> None:
        now = busy_seconds()
        nbytes = self.bytes - self._bytes, self.node_bytes
        self.stretches.append((self.steps[-1], now - self._mark, *nbytes))
        self._mark, self._bytes, self.node_bytes = now, self.bytes, 0

    def add_work(self, seconds: float) -> None:
        self._mark -= seconds

    @contextmanager
    def polling(self):
        start = busy_seconds()
        yield
        self.add_work(start - busy_seconds())

    @contextmanager
    def collective(self, nbytes: int = 0):
        self.end_stretch()
        with super().collective(nbytes):
            yield

    @contextmanager
    def step(self, name: str):
        self.steps.append(name)
        try:
            yield
        finally:
            self.steps.pop()


def instrument(trace: Trace) -> None:
    def in_step(name, function):
        def wrapped(*arguments, **options):
            with trace.step(name):
                return function(*arguments, **options)

        return wrapped

    def as_work(function):
        """ScaLAPACK runs within one collective, so its own time is added back."""

        def wrapped(*arguments):
            start, value = busy_seconds(), function(*arguments)
            trace.add_work(busy_seconds() - start)
            return value

        return wrapped

    for name in ("eigh", "is_positive_definite", "log_determinant", "inverse"):
        setattr(Grid, name, as_work(getattr(Grid, name)))
    timed = Runtime.timed

    @contextmanager
    def timed_step(self, step):
        # The pair sums end in no collective, so their last stretch belongs to the screening too.
        name = "pair sums and screening" if step in ("pair sums", "screening") else step
        with trace.step(name), timed(self, step):
            yield

    Runtime.timed = timed_step
    session._run = in_step("orbitals", session._run)
    assemble = SharedMemory.assemble

    def counting(self, array, written, wanted=...):
        lines = np.empty(array.shape[:-1], bool)[wanted].size
        trace.node_bytes += lines * array.shape[-1] * array.itemsize
        return assemble(self, array, written, wanted)

    SharedMemory.assemble = counting
    load = cubic.pair_loop

    def load_alone(*arguments):
        trace.end_stretch()
        with trace.step("loading the compiled loop"):
            loop = load(*arguments)
            trace.end_stretch()
        return loop

    cubic.pair_loop = load_alone
    for name in FACTORISATIONS:
        step = "diagonalisations" if name == "eigh" else "factorisations"
        setattr(linalg, name, in_step(step, getattr(linalg, name)))


def summary(stretches: list[list[tuple]]) -> dict:
    steps = np.array([step for step, *_ in stretches[0]])
    seconds, nbytes, shared = (np.array([[x[k] for x in r] for r in stretches]) for k in (1, 2, 3))
    return {
        step: {
            "work": seconds[:, steps == step].sum(),
            "critical": seconds[:, steps == step].max(axis=0).sum(),
            "bytes": int(nbytes[:, steps == step].sum(axis=1).max()),
            "node bytes": int(shared[:, steps == step].sum(axis=1).max()),
            "collectives": int((steps == step).sum()),
        }
        for step in dict.fromkeys(steps.tolist())
    }


if __name__ == "__main__":
    team, trace = team_of(), Trace()
    team.traffic = team.shared._traffic = trace
    if team.size == 1:  # which has no collectives to end its stretches
        step = trace.step

        @contextmanager
        def ending_stretches(name):
            trace.end_stretch()
            with step(name):
                yield
                trace.end_stretch()

        trace.step = ending_stretches
    instrument(trace)
    status = main(sys.argv[2:])
    stretches = team.gather(list(trace.stretches))
    if team.is_root:
        Path(sys.argv[1]).write_text(json.dumps(summary(stretches)))
    sys.exit(status)
