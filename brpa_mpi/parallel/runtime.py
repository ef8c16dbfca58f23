"""What a calculation runs in: its ranks, log, timers, and loops that can stop and resume."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import Interrupted
from brpa_mpi.parallel.progress import Progress
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.threads import serial_lapack

T = TypeVar("T")

STOPPED = "stopped early by a signal or the time limit"
_SILENT = logging.Logger("silent", level=logging.CRITICAL + 1)


@dataclass(frozen=True)
class PartialSum:
    """A loop's state as it is stored: which items are done, and their energies and matrices."""

    label: str
    done: Array
    total: Array


class Sums(NamedTuple):
    """What a loop adds up: a few energies, and this rank's rows of any square matrices."""

    energies: Array
    matrices: Array  # [matrix, row, column], divided as Rows(team, columns)

    @classmethod
    def of_energies(cls, *energies: float) -> "Sums":
        return cls(np.array(energies, dtype=float), np.zeros((0, 0, 0)))

    @classmethod
    def of_vector(cls, *arrays: Array) -> "Sums":
        """Small arrays that all ranks need whole, end to end. A complex number fills two."""
        return cls(np.concatenate([x.ravel().view(float) for x in arrays]), np.zeros((0, 0, 0)))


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
        done = np.zeros(count, dtype=bool)
        with closing(Progress(self.log, label, count)) as progress:
            _, stop = self._work_until_pause(done, work, self.team.deal, math.inf, progress)
        if stop:
            raise Interrupted(STOPPED)

    def sum_over(
        self,
        label: str,
        count: int,
        work: Callable[[int], None],
        collect: Callable[[], Sums],
        share: Callable[[list[int]], Sequence[int]] | None = None,
    ) -> Sums:
        """As `for_each`, but it sums results over ranks, and is saved at intervals or if stopped.

        `collect` is collective. Of what was added up since its last call, it returns this rank's
        terms of the energies, and this rank's rows of the matrices of all ranks. `share` picks this
        rank's items from the open ones. `label` and `count` must fix what each item means on any
        number of ranks.
        """
        done, stored, sums = np.zeros(count, dtype=bool), None, None
        if (saved := self.resume_from) and (saved.label, len(saved.done)) == (label, count):
            done, stored, self.resume_from = saved.done, saved.total, None
            self.log.info("    %s: resuming after %d of %d", label, done.sum(), count)
        interval = self.checkpoint_seconds if self.save_partial else math.inf
        share = share or self.team.deal
        with closing(Progress(self.log, label, count, int(done.sum()))) as progress:
            while True:
                finished, stop = self._work_until_pause(done, work, share, interval, progress)
                done, (energies, matrices) = done | (self.team.sum(finished) > 0), collect()
                new = Sums(self.team.sum(energies), matrices)
                if sums is None and stored is not None:
                    sums = self._from_stored(stored, like=new)
                sums = new if sums is None else Sums(*map(np.add, sums, new))
                if self.save_partial and (stop or not done.all()):
                    self.save_partial(PartialSum(label, done, self._to_stored(sums)))
                if stop:
                    raise Interrupted(STOPPED)
                if done.all():
                    return sums

    def _to_stored(self, sums: Sums) -> Array:
        """The energies, then each whole matrix, as one flat array that is held once per node."""
        first, (count, _, size) = len(sums.energies), sums.matrices.shape
        flat, own = self.team.shared.empty([first + count * size**2]), Rows(self.team, size).own
        flat[:first], matrices = sums.energies, flat[first:].reshape(count, size, size)
        matrices[:, own] = sums.matrices
        self.team.shared.assemble(matrices, np.s_[:, own])
        return flat

    def _from_stored(self, flat: Array, like: Sums) -> Sums:
        first, (count, _, size) = len(like.energies), like.matrices.shape
        matrices = flat[first:].reshape(count, size, size)
        return Sums(flat[:first], Rows(self.team, size).part(matrices))

    def _work_until_pause(
        self,
        done: Array,
        work: Callable[[int], None],
        share: Callable[[list[int]], Sequence[int]],
        seconds: float,
        progress: Progress,
    ) -> tuple[Array, bool]:
        """Work on open items until all are done, a checkpoint is due or a rank must stop.

        Ranks agree through a chain of non-blocking sums, so none waits while it has work.
        """
        open_items = np.flatnonzero(~done).tolist()
        queue = list(share(open_items))[::-1]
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
