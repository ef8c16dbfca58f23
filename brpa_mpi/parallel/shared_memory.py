"""Arrays that every rank reads, held once on each node.

Ranks write disjoint parts of such an array, and `assemble` then shows each the parts of the others.
Within a node that is a barrier. Between nodes, one rank of each sends the parts that are wanted.
"""

import math
import shutil
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel.launcher import mpi
from brpa_mpi.parallel.traffic import Traffic, messages

# Smaller arrays are cheaper to copy than to share.
SHARE_ABOVE_BYTES = 1 << 18
_NEVER_REUSED = -1  # in place of the size of a window

_IDLE_BYTES = 48e6  # of windows that wait to be used again: those of a cycle on a few hundred sites


@dataclass(frozen=True)
class _Window:
    handle: Any
    nbytes: int
    array: weakref.ref[Array]  # every view keeps it alive


class SharedMemory:
    """All methods are collective. Where MPI cannot share memory, each rank gets a copy."""

    def __init__(self, comm: Any, node: Any, traffic: Traffic) -> None:
        self._comm, self._node, self._traffic = comm, node, traffic
        self._leaders: Any = comm.Split(node.rank, comm.rank) if comm else None  # of the nodes
        self._windows: list[_Window] = []
        self._supported = True

    def empty(self, shape: Sequence[int], dtype: Any = float) -> Array:
        """An array whose contents are undefined until ranks write them."""
        nbytes = math.prod(shape) * np.dtype(dtype).itemsize
        if not self._comm or not self._supported or nbytes < max(SHARE_ABOVE_BYTES, 1):
            return np.empty(shape, dtype)
        handle = self.release_unused(keep=nbytes) or self._allocate(nbytes)
        if handle is None:
            return np.empty(shape, dtype)
        array: Array = np.ndarray(shape, dtype, buffer=handle.Shared_query(0)[0])
        self._windows.append(_Window(handle, nbytes, weakref.ref(array)))
        return array

    def zeros(self, shape: Sequence[int], dtype: Any = float) -> Array:
        array = self.empty(shape, dtype)
        if self._window_of(array):
            np.array_split(array.reshape(-1), self._node.size)[self._node.rank].fill(0)
        else:
            array.fill(0)
        self.synchronise(array)
        return array

    def exposed(self, shape: Sequence[int], dtype: Any) -> tuple[Array, Any] | None:
        """An array for each rank, and the window through which all others reach its bytes.

        None where MPI has no one-sided access between nodes, as Open MPI may lack over TCP.
        """
        self.release_unused()
        memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize, np.uint8)
        try:
            with self._traffic.collective():
                handle = _create_window(memory, self._comm)
        except mpi().Exception:
            handle = None
        if not self._on_all_ranks(handle is not None):
            return None
        handle.Lock_all(mpi().MODE_NOCHECK)
        array: Array = np.ndarray(shape, dtype, buffer=memory)
        self._windows.append(_Window(handle, _NEVER_REUSED, weakref.ref(array)))
        return array, handle

    def _allocate(self, nbytes: int) -> Any:
        if not self._on_all_ranks(_shared_memory_holds(nbytes)):
            return None
        try:
            with self._traffic.collective():
                handle = _allocate_window(nbytes * (self._node.rank == 0), self._node)
        except mpi().Exception:  # as in Open MPI's ucx and rdma components
            handle = None
        self._supported = self._on_all_ranks(handle is not None)
        if not self._supported:
            return None
        handle.Lock_all(mpi().MODE_NOCHECK)  # Win.Sync is valid only within such an epoch
        return handle

    def _on_all_ranks(self, condition: bool) -> bool:
        with self._traffic.collective():
            return bool(self._comm.allreduce(condition, mpi().LAND))

    def release_unused(self, keep: int = 0) -> Any:
        """Free the arrays that no rank refers to any more.

        One window of `keep` bytes is returned instead, since fresh pages are slow to touch. For
        that reason the newest small ones then stay too, for later calls.
        """
        if not self._windows:
            return None
        in_use = np.array([window.array() is not None for window in self._windows])
        with self._traffic.collective():
            self._comm.Allreduce(mpi().IN_PLACE, in_use, mpi().LOR)
        windows, self._windows, kept = self._windows, [], None
        room = _IDLE_BYTES if keep else 0
        for window, used in zip(windows[::-1], in_use[::-1], strict=True):
            if not used and kept is None and window.nbytes == keep:
                kept = window.handle
            elif used or 0 < window.nbytes <= room:
                self._windows.insert(0, window)
                room -= window.nbytes * (not used)
            else:
                with self._traffic.collective():
                    window.handle.Unlock_all()
                    window.handle.Free()
        return kept

    def free(self) -> None:
        """Give up the communicators. Arrays that are still in use stay valid."""
        self.release_unused()
        self._leaders.Free()

    def _window_of(self, array: Array) -> _Window | None:
        roots = array, array if array.base is None else array.base
        return next((x for x in self._windows if any(x.array() is root for root in roots)), None)

    def synchronise(self, array: Array) -> None:
        """Order the node's reads and writes of `array` before this call, and those after it."""
        if window := self._window_of(array):
            with self._traffic.collective():
                window.handle.Sync()
                self._node.Barrier()
                window.handle.Sync()

    def assemble(self, array: Array, written: Any, wanted: Any = ...) -> Array:
        """Show this rank the `wanted` part of `array`, once each has filled its `written` part.

        Both are indices into all axes but the last, such as np.s_[:, rows].
        """
        if not self._comm:
            return array
        self.synchronise(array)
        shared = self._window_of(array) is not None
        if shared and self._node.size == self._comm.size:
            self._traffic.bytes += array[written].nbytes  # through memory
            return array
        marks = np.zeros((2, *array.shape[:-1]), bool)
        marks[0, ...][written] = marks[1, ...][wanted] = True
        lines = array.reshape(marks[0].size, array.shape[-1])
        with self._traffic.collective():
            if shared:
                self._node.Allreduce(mpi().IN_PLACE, marks, mpi().LOR)
            if not shared or self._node.rank == 0:
                self._traffic.bytes += _swap(self._leaders if shared else self._comm, lines, marks)
        self.synchronise(array)
        return array

    def add_up(self, array: Array) -> Array:
        """As `assemble`, for scattered parts of an array from `zeros`. It sends all of it."""
        if not self._comm:
            return array
        self.synchronise(array)
        shared = self._window_of(array) is not None
        sends = not shared or (self._node.rank == 0 and self._node.size < self._comm.size)
        with self._traffic.collective(array.nbytes):
            for message in messages(array) if sends else []:
                (self._leaders if shared else self._comm).Allreduce(mpi().IN_PLACE, message)
        self.synchronise(array)
        return array


def _swap(peers: Any, lines: Array, marks: Array) -> int:
    """An allgather in place, of the lines that are wanted. Returns the bytes received."""
    everyone = np.empty((peers.size, 2, len(lines)), bool)
    peers.Allgather(marks, everyone)
    (has, wants), requests, received = everyone[peers.rank], [], 0
    for step in range(1, peers.size):  # each starts with another peer, to spread the load
        source, target = (peers.rank - step) % peers.size, (peers.rank + step) % peers.size
        for message in _runs(lines, everyone[source, 0] & wants):
            requests.append(peers.Irecv(message, source, 0))
            received += message.nbytes
        requests += [peers.Isend(x, target, 0) for x in _runs(lines, has & everyone[target, 1])]
    mpi().Request.Waitall(requests)
    return received


def _runs(lines: Array, chosen: Array) -> list[Array]:
    """The `chosen` lines, as few contiguous messages of bytes."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return [x.view(np.uint8) for start, stop in edges for x in messages(lines[start:stop])]


def _allocate_window(nbytes: int, node: Any) -> Any:
    return mpi().Win.Allocate_shared(nbytes, comm=node)


def _create_window(memory: Array, comm: Any) -> Any:
    return mpi().Win.Create(memory, comm=comm)


def _shared_memory_holds(nbytes: int) -> bool:
    """Containers often have a tiny /dev/shm, and overfilling it is a bus error."""
    return not Path("/dev/shm").is_dir() or shutil.disk_usage("/dev/shm").free > 2 * nbytes
