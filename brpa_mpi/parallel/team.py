"""The ranks of a calculation and their collectives. Without an MPI library there is one rank."""

import functools
import math
import pickle
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.errors import BrpaError, InputError
from brpa_mpi.parallel import shared_memory
from brpa_mpi.parallel.failure import abort_on_uncaught
from brpa_mpi.parallel.launcher import mpi
from brpa_mpi.parallel.traffic import Traffic, messages

T = TypeVar("T")

# A sleeping rank wakes after this share of the time that it has waited, and at least this often.
_NAP_SHARE, _LONGEST_NAP_SECONDS = 0.02, 0.01


class Team:
    """The ranks that work on one calculation. Methods are collective unless they say not."""

    def __init__(self, comm: Any = None) -> None:
        self.comm: Any = comm if comm and comm.size > 1 else None
        self.rank: int = comm.rank if self.comm else 0
        self.size: int = comm.size if self.comm else 1
        self._node: Any = self._split_by_node() if self.comm else None
        self.node_rank: int = self._node.rank if self._node else 0
        self.node_size: int = self._node.size if self._node else 1
        self.traffic = Traffic()
        self.shared = shared_memory.SharedMemory(self.comm, self._node, self.traffic)
        self.on_free: list[Callable[[], None]] = []  # for what else holds a communicator

    def _split_by_node(self) -> Any:
        return self.comm.Split_type(mpi().COMM_TYPE_SHARED, key=self.rank)

    def free(self) -> None:
        """Give back the communicators, of which MPI has a limited number."""
        if mpi().Is_finalized():
            return
        for release in (*self.on_free, self.shared.free, self._node.Free, self.comm.Free):
            release()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def deal(self, items: Sequence[T]) -> Sequence[T]:
        """This rank's share of `items`, possibly none. Not collective.

        They are dealt back and forth, which evens out costs that rise or fall.
        """
        turns = self.rank, 2 * self.size - 1 - self.rank
        return [item for index, item in enumerate(items) if index % (2 * self.size) in turns]

    def slab(self, length: int) -> slice:
        """This rank's contiguous share of range(length), possibly empty. Not collective."""
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def own_blocks(self, length: int, width: int) -> list[slice]:
        """This rank's run of the blocks of range(length). Not collective.

        The blocks are the same on any number of ranks, and so is the rounding within each.
        """
        parts = blocks(length, width)
        return parts[self.slab(len(parts))]

    def sum(self, array: Array) -> Array:
        """The sum over ranks. A contiguous `array` is overwritten with it."""
        if self.comm:
            array = np.require(array, requirements=["C", "W"])
            with self.traffic.collective(array.nbytes):
                for message in messages(array):
                    self.comm.Allreduce(mpi().IN_PLACE, message)
        return array

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def gather(self, value: T) -> list[T]:
        """Every rank's small `value`, on every rank."""
        if not self.comm:
            return [value]
        with self.traffic.collective():
            return self.comm.allgather(value)

    def gather_on_node(self, value: T) -> list[T]:
        """The small `value` of every rank that shares this one's memory."""
        if not self.comm:
            return [value]
        with self.traffic.collective():
            return self._node.allgather(value)

    def all_to_all(self, parts: Sequence[Array], shapes: Sequence[Sequence[int]]) -> list[Array]:
        """Send parts[r] to rank r, and get from it an array of shapes[r] and the same type."""
        if not self.comm:
            return list(parts)
        dtype = parts[0].dtype
        outgoing = [x if r == self.rank else np.ascontiguousarray(x) for r, x in enumerate(parts)]
        incoming = [
            parts[r] if r == self.rank else np.empty(shape, dtype) for r, shape in enumerate(shapes)
        ]
        nbytes = dtype.itemsize * (sum(map(math.prod, shapes)) - parts[self.rank].size)
        with self.traffic.collective(nbytes):
            requests = []
            for step in range(1, self.size):
                source, target = (self.rank - step) % self.size, (self.rank + step) % self.size
                requests += [self.comm.Irecv(x, source, 0) for x in messages(incoming[source])]
                requests += [self.comm.Isend(x, target, 0) for x in messages(outgoing[target])]
            mpi().Request.Waitall(requests)
        return incoming

    def broadcast(self, value: T, shared: bool = False) -> T:
        """Rank 0's `value`, of any size, on every rank.

        With `shared`, its large arrays are read-only and held once per node.
        """
        if not self.comm:
            return value
        raw: list[pickle.PickleBuffer] = []
        header = pickle.dumps(value, 5, buffer_callback=raw.append) if self.is_root else b""
        sources = [np.frombuffer(buffer.raw(), np.uint8) for buffer in raw]
        with self.traffic.collective(len(header)):
            header, sizes = self.comm.bcast((header, [source.size for source in sources]))
        parts = []
        for index, size in enumerate(sizes):
            if shared and size >= shared_memory.SHARE_ABOVE_BYTES:
                part = self.shared.empty([size], np.uint8)
                if self.is_root:
                    part[:] = sources[index]
                self.shared.assemble(part, self.is_root).flags.writeable = False
            else:
                part = sources[index] if self.is_root else np.empty(size, np.uint8)
                with self.traffic.collective(size):
                    for message in messages(part):
                        self.comm.Bcast(message)
            parts.append(part)
        return value if self.is_root and not shared else pickle.loads(header, buffers=parts)

    def on_root(self, task: Callable[[], T], shared: bool = False) -> T:
        """Run `task` on rank 0 alone. All ranks get its value, or raise its BrpaError."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = task()
            except BrpaError as error:
                outcome = error
        outcome = self.broadcast(outcome, shared)
        if isinstance(outcome, BrpaError):
            raise outcome
        return outcome

    def barrier(self, sleeping: bool = False) -> None:
        """MPI waits by spinning. Ranks that are `sleeping` leave their cores to the others."""
        if not self.comm:
            return
        with self.traffic.collective():
            request, start = self.comm.Ibarrier(), time.monotonic()
            while sleeping and not request.Test():
                time.sleep(min(_NAP_SHARE * (time.monotonic() - start), _LONGEST_NAP_SECONDS))
            request.Wait()

    def start_sum(self, values: Sequence[float]) -> Callable[[bool], Array | None]:
        """Begin a sum over ranks. The result is `poll(wait)`, or None while it is under way."""
        totals = np.array(values, dtype=float)
        if not self.comm:
            return lambda wait: totals
        request = self.comm.Iallreduce(mpi().IN_PLACE, totals)

        def poll(wait: bool) -> Array | None:
            with self.traffic.polling():
                return totals if (request.Wait() if wait else request.Test()) else None

        return poll


def team_of(comm: Any = None) -> Team:
    """The Team on `comm`, by default COMM_WORLD. It talks on a duplicate of `comm`.

    It is kept as an attribute of `comm`, so it is made once, and is freed together with it.
    """
    if comm is None and mpi() is None:
        return Team()
    if comm is None:
        comm = mpi().COMM_WORLD
    if mpi() is None or not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
        raise InputError(f"comm must be an mpi4py intracommunicator or None, not {comm!r}")
    if comm.size == 1:
        return Team()
    key = _attribute_key(lasting=comm == mpi().COMM_WORLD)
    if (team := comm.Get_attr(key)) is None:
        team = Team(comm.Dup())
        comm.Set_attr(key, team)
        sys.excepthook = functools.partial(abort_on_uncaught, team.comm)
    return team


@functools.cache
def _attribute_key(lasting: bool) -> int:
    """COMM_WORLD ends in MPI_Finalize, when it is too late for collectives."""
    return mpi().Comm.Create_keyval(delete_fn=None if lasting else lambda _, __, team: team.free())
