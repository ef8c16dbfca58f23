"""All of the program's MPI. Without an MPI library, a Team is one serial rank."""

import functools
import os
import pickle
import shutil
import sys
import time
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.errors import BrpaError, InputError

T = TypeVar("T")

# Elements in one message: far below MPI's 2 GB limit, and it bounds MPI's own scratch memory.
MESSAGE_ELEMENTS = 1 << 22
# Smaller arrays are cheaper to copy than to share.
SHARE_ABOVE_BYTES = 1 << 20
_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


@functools.cache
def _mpi() -> Any:
    """mpi4py's MPI module, or None where it finds no library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def library_version() -> str | None:
    """One line that names the MPI library, or None without one."""
    if _mpi() is None:
        return None
    return " ".join(_mpi().Get_library_version().strip("\0").splitlines()[0].split())


def launcher_size() -> int:
    """How many processes the launcher says it started, whether or not MPI joined them."""
    sizes = (os.environ.get(name, "") for name in _LAUNCHER_SIZES)
    return max([int(size) for size in sizes if size.isdigit()], default=1)


class Team:
    """The ranks that work on one calculation. Methods are collective unless they say not."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self.bytes_communicated = 0
        self.seconds_communicating = 0.0
        self.node_rank, self.node_size = 0, 1
        self._windows: list[tuple[Any, weakref.ref[Array]]] = []
        if self.size > 1:
            self._node = self._split_by_node()
            self.node_rank, self.node_size = self._node.rank, self._node.size
            self._peers = comm.Split(self.node_rank, self.rank)  # node leaders meet here

    def _split_by_node(self) -> Any:
        return self.comm.Split_type(_mpi().COMM_TYPE_SHARED, key=self.rank)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def mine(self, items: Sequence[T]) -> Sequence[T]:
        """This rank's share of `items`, possibly none. Not collective.

        They are dealt back and forth, which evens out costs that rise or fall.
        """
        turns = self.rank, 2 * self.size - 1 - self.rank
        return [item for index, item in enumerate(items) if index % (2 * self.size) in turns]

    def slab(self, length: int) -> slice:
        """This rank's contiguous share of range(length), possibly empty. Not collective."""
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def my_blocks(self, length: int, width: int) -> list[slice]:
        """This rank's run of the blocks of range(length). Not collective.

        The blocks are the same on any number of ranks, and so is the rounding within each.
        """
        parts = blocks(length, width)
        return parts[self.slab(len(parts))]

    @contextmanager
    def _metered(self, nbytes: int = 0) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.bytes_communicated += nbytes
        self.seconds_communicating += time.perf_counter() - start

    def _allreduce(self, comm: Any, array: Array) -> None:
        flat = array.reshape(-1)
        with self._metered(array.nbytes):
            for part in blocks(flat.size, MESSAGE_ELEMENTS):
                comm.Allreduce(_mpi().IN_PLACE, flat[part])

    def sum(self, array: Array) -> Array:
        """The sum over ranks. A contiguous `array` is overwritten with it."""
        if self.size > 1:
            array = np.require(array, requirements=["C", "W"])
            self._allreduce(self.comm, array)
        return array

    def total(self, value: float) -> float:
        return float(self.sum(np.array([value], dtype=float))[0])

    def gather(self, value: T) -> list[T]:
        """Every rank's small `value`, on every rank."""
        if self.size == 1:
            return [value]
        with self._metered():
            return self.comm.allgather(value)

    def gather_on_node(self, value: T) -> list[T]:
        """The small `value` of every rank that shares this one's memory."""
        return self._node.allgather(value) if self.size > 1 else [value]

    def broadcast(self, value: T, shared: bool = False) -> T:
        """Rank 0's `value`, of any size, on every rank.

        With `shared`, its large arrays are read-only and held once per node.
        """
        if self.size == 1:
            return value
        raw: list[pickle.PickleBuffer] = []
        header = pickle.dumps(value, 5, buffer_callback=raw.append) if self.is_root else b""
        sources = [np.frombuffer(buffer.raw(), np.uint8) for buffer in raw]
        with self._metered(len(header)):
            header, sizes = self.comm.bcast((header, [source.size for source in sources]))
        parts = []
        for index, size in enumerate(sizes):
            if shared and size >= SHARE_ABOVE_BYTES:
                part = self.shared_zeros([size], np.uint8)
                if self.is_root:
                    part[:] = sources[index]
                self.assemble(part).flags.writeable = False
            else:
                part = sources[index] if self.is_root else np.empty(size, np.uint8)
                with self._metered(size):
                    for piece in blocks(size, 8 * MESSAGE_ELEMENTS):
                        self.comm.Bcast(part[piece])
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

    def barrier(self) -> None:
        if self.size > 1:
            with self._metered():
                self.comm.Barrier()

    def shared_zeros(self, shape: Sequence[int], dtype: Any = float) -> Array:
        """Zeros held once per node. Ranks write disjoint parts, then call `assemble`."""
        nbytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self.size == 1 or nbytes < max(SHARE_ABOVE_BYTES, 1):
            return np.zeros(shape, dtype)
        self.release_unused()
        if not all(self.gather(_shared_memory_holds(nbytes))):
            return np.zeros(shape, dtype)
        window = _mpi().Win.Allocate_shared(nbytes * (self.node_rank == 0), comm=self._node)
        array: Array = np.ndarray(shape, dtype, buffer=window.Shared_query(0)[0])
        self._windows.append((window, weakref.ref(array)))
        self.clear(array)
        return array

    def _is_shared(self, array: Array) -> bool:
        return any(reference() is array for _, reference in self._windows)

    def _meet_on_node(self) -> None:
        with self._metered():
            self._node.Barrier()

    def clear(self, array: Array) -> None:
        """Zero an array from `shared_zeros`, once no rank reads it, for another filling."""
        if not self._is_shared(array):
            array.fill(0)
            return
        self._meet_on_node()
        np.array_split(array.reshape(-1), self.node_size)[self.node_rank].fill(0)
        self._meet_on_node()

    def assemble(self, array: Array) -> Array:
        """Make every rank's part of an array from `shared_zeros` visible to all."""
        if not self._is_shared(array):
            return self.sum(array)
        self._meet_on_node()
        if self.node_rank == 0 and self.node_size < self.size:
            self._allreduce(self._peers, array)
        else:
            self.bytes_communicated += array.nbytes  # through memory
        self._meet_on_node()
        return array

    @contextmanager
    def refilling(self, array: Array) -> Iterator[None]:
        """Within this, ranks overwrite disjoint parts that cover an array from `shared_zeros`."""
        if self.size > 1 and self._is_shared(array) and self.node_size == self.size:
            self._meet_on_node()
        elif self.size > 1:
            self.clear(array)
        yield
        self.assemble(array)

    def release_unused(self) -> None:
        """Free the shared arrays that no rank of the node refers to any more."""
        if self.size == 1:
            return
        alive = self.gather_on_node([reference() is not None for _, reference in self._windows])
        windows, self._windows = self._windows, []
        for entry, in_use in zip(windows, np.any(alive, axis=0), strict=True):
            if in_use:
                self._windows.append(entry)
            else:
                entry[0].Free()

    def start_sum(self, values: Sequence[float]) -> Callable[[bool], Array | None]:
        """Begin a sum over ranks. The result is `poll(wait)`, or None while it is under way."""
        totals = np.array(values, dtype=float)
        if self.size == 1:
            return lambda wait: totals
        request = self.comm.Iallreduce(_mpi().IN_PLACE, totals)

        def poll(wait: bool) -> Array | None:
            with self._metered():
                return totals if (request.Wait() if wait else request.Test()) else None

        return poll

    def abort(self, error: BaseException) -> None:
        """End the whole job with one message. Not collective; does not return."""
        if self._hears_of_failure(min(self.rank, 4) * 0.5):
            time.sleep(5)  # for the other's message and abort
        else:
            for other in range(self.rank + 1, self.size):
                self.comm.Isend(b"", other)
            if isinstance(error, BrpaError):
                print(f"error: {error}", file=sys.stderr)
            else:
                report = "".join(traceback.format_exception(error))
                print(f"rank {self.rank} of {self.size} failed:\n{report}", file=sys.stderr, end="")
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.1)  # the launcher forwards output asynchronously
        self.comm.Abort(error.exit_status if isinstance(error, BrpaError) else 1)

    def _hears_of_failure(self, seconds: float) -> bool:
        """Where ranks fail alike, the lowest reports. No other message is point to point."""
        deadline = time.monotonic() + seconds
        while not (heard := self.comm.Iprobe()) and time.monotonic() < deadline:
            time.sleep(0.01)
        return heard

    @contextmanager
    def abort_on_failure(self) -> Iterator[None]:
        """End the job on an exception that other ranks may not have seen, and would wait for."""
        try:
            yield
        except BrpaError:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if self.size > 1:
                self.abort(error)
            raise


def _shared_memory_holds(nbytes: int) -> bool:
    """Containers often have a tiny /dev/shm, and overfilling it is a bus error."""
    return not Path("/dev/shm").is_dir() or shutil.disk_usage("/dev/shm").free > 2 * nbytes


_teams: list[tuple[Any, Team]] = []


def team_of(comm: Any = None) -> Team:
    """The Team on `comm`, by default COMM_WORLD. It is made once and talks on a duplicate."""
    mpi = _mpi()
    if comm is None and mpi is None:
        return Team()
    if comm is None:
        comm = mpi.COMM_WORLD
    if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise InputError(f"comm must be an mpi4py intracommunicator or None, not {comm!r}")
    for known, team in _teams:
        if known is comm:
            return team
    team = Team(comm.Dup() if comm.size > 1 else None)
    if team.size > 1:
        _teams.append((comm, team))
        sys.excepthook = functools.partial(_abort_on_uncaught, team)
    return team


def _abort_on_uncaught(
    team: Team, kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    """Under plain `python`, a rank that dies of an exception would leave the others waiting."""
    team.abort(error)


def require_joined(team: Team) -> None:
    """A launcher of another MPI starts separate one-rank jobs, which would all write one file."""
    started = launcher_size()
    if team.size == 1 and started > 1:
        raise InputError(
            f"the launcher started {started} processes, but MPI did not join them "
            f"({library_version() or 'no MPI library'}). Use the mpiexec that belongs to this "
            "library; with srun, add --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI"
        )
