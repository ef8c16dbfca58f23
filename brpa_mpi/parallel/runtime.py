"""What a calculation runs in: its ranks, log, timers, and loops that can stop and resume."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import Interrupted
from brpa_mpi.parallel.progress import Progress
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.threads import serial_lapack

T = TypeVar("T")

STOPPED = "stopped early by a signal or the time limit"
_SILENT = logging.Logger("silent", level=logging.CRITICAL + 1)


@dataclass(frozen=True)
class PartialSum:
    """A loop's state, the same on every rank: which items are done, and their sum."""

    label: str
    done: Array
    total: Array


@dataclass
class Runtime:
    """One per calculation and rank. The hooks let a store keep checkpoints from outside."""

    team: Team
    threads: int = 1
    max_memory: float = math.inf  # bytes for this rank
    logger: logging.Logger = field(default_factory=lambda: logging.getLogger("brpa_mpi"))
    wants_stop: Callable[[], bool] = lambda: False  # may be true on one rank alone
    save_partial: Callable[[PartialSum], None] | None = None  # called on all ranks together
    checkpoint_seconds: float = 300.0
    resume_from: PartialSum | None = None
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def log(self) -> logging.Logger:
        """The logger on rank 0, and a silent one elsewhere."""
        return self.logger if self.team.is_root else _SILENT

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[step] = self.timings.get(step, 0.0) + time.perf_counter() - start

    def decide(self, task: Callable[[], T]) -> T:
        """`Team.on_root`, with the same bits on any number of ranks and threads. Collective."""
        with serial_lapack():
            return self.team.on_root(task)

    def poll(self) -> None:
        """Raise Interrupted on all ranks if any was asked to stop. Collective."""
        if self.team.total(self.wants_stop()):
            raise Interrupted(STOPPED)

    def for_each(self, label: str, count: int, work: Callable[[int], None]) -> None:
        """Split `work(0) .. work(count - 1)` over ranks, showing progress. Collective."""
        with closing(Progress(self.log, label, count)) as progress:
            _, stop = self._work_until_pause(np.zeros(count, dtype=bool), work, math.inf, progress)
        if stop:
            raise Interrupted(STOPPED)

    def sum_over(
        self, label: str, count: int, work: Callable[[int], None], collect: Callable[[], Array]
    ) -> Array:
        """As `for_each`, but it sums results over ranks, and is saved at intervals or if stopped.

        `collect` is collective. It returns, as one flat array, what this rank has added up since
        its last call. A cycle may have one such loop, and `label` and `count` must fix what each
        item means on any number of ranks.
        """
        state = PartialSum(label, np.zeros(count, dtype=bool), np.zeros(1))
        saved = self.resume_from
        if saved and (saved.label, len(saved.done)) == (label, count):
            state, self.resume_from = saved, None
            self.log.info("    %s: resuming after %d of %d", label, saved.done.sum(), count)
        interval = self.checkpoint_seconds if self.save_partial else math.inf
        with closing(Progress(self.log, label, count, int(state.done.sum()))) as progress:
            while True:
                finished, stop = self._work_until_pause(state.done, work, interval, progress)
                total = self.team.sum(np.asarray(collect(), dtype=float)) + state.total
                state = PartialSum(label, state.done | (self.team.sum(finished) > 0), total)
                if self.save_partial and (stop or not state.done.all()):
                    self.save_partial(state)
                if stop:
                    raise Interrupted(STOPPED)
                if state.done.all():
                    return total

    def _work_until_pause(
        self, done: Array, work: Callable[[int], None], seconds: float, progress: Progress
    ) -> tuple[Array, bool]:
        """Work on open items until all are done, a checkpoint is due or a rank must stop.

        Ranks agree through a chain of non-blocking sums, so none waits while it has work.
        """
        open_items = np.flatnonzero(~done).tolist()
        queue = list(self.team.deal(open_items))[::-1]
        finished = np.zeros(len(done))
        deadline = time.monotonic() + seconds
        poll = None
        while True:
            if queue:
                item = queue.pop()
                work(item)
                finished[item] = 1
            if poll is None:
                due = time.monotonic() >= deadline
                poll = self.team.start_sum([finished.sum(), self.wants_stop(), due])
            votes = poll(not queue)
            if votes is None:
                continue
            poll = None
            progress.update(int(done.sum() + votes[0]))
            if votes[0] == len(open_items) or votes[1] or votes[2]:
                return finished, bool(votes[1])
