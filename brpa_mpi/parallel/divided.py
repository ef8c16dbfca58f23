"""Large arrays of which any rank may read any part, at any time.

Ranks write disjoint parts, and `publish` them together. On one node the array lies in shared
memory, and a part is a view. Between nodes each rank holds a share, and a part is fetched by
one-sided MPI, so that loops over it need not keep in step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.traffic import messages

# A smaller array is copied to each node, which spares the network its repeated reads.
DIVIDE_ABOVE_BYTES = 256e6
# Of a node's spare memory, for a batch of an array that is being made.
_BATCH_SHARE = 0.25


class TeamArray(ABC):
    """An index is NumPy's, into all axes but the last. Only `publish` is collective."""

    def __init__(self, team: Team, shape: Sequence[int], dtype: Any) -> None:
        self.team, self.shape, self.dtype = team, tuple(shape), np.dtype(dtype)

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, index: Any) -> Array:
        """A part, which must not be changed."""

    @abstractmethod
    def __setitem__(self, index: Any, values: Array) -> None: ...

    @abstractmethod
    def publish(self) -> "TeamArray":
        """End the writing, and let all ranks read."""


def team_array(team: Team, shape: Sequence[int], dtype: Any = float) -> TeamArray:
    """An array whose contents are undefined until ranks write them. Collective."""
    return _divided(team, shape, dtype) or _OnEachNode(team, team.shared.empty(shape, dtype))


def from_batches(
    team: Team, shape: Sequence[int], batch_of: Callable[[slice], Array], max_memory: float
) -> TeamArray:
    """The array whose first axis `batch_of` gives, collectively and on each node. Collective.

    Each batch may repeat some work, so they are as large as `max_memory` bytes a rank allow.
    """
    if (array := _divided(team, shape, float)) is None:
        return _OnEachNode(team, batch_of(slice(None)))
    nbytes, per_node = 8 * math.prod(shape), min(team.gather(team.node_size))
    held = nbytes / team.size
    batch_bytes = per_node * max(held / 2, _BATCH_SHARE * (max_memory - held))
    count = max(1, math.ceil(nbytes / batch_bytes))
    for part in blocks(len(array), math.ceil(len(array) / count)):
        batch = batch_of(part)
        for row in team.deal(range(len(batch))):
            array[part.start + row] = batch[row]
        del batch
    return array.publish()


def copied_and_divided(*nbytes: float) -> tuple[float, float]:
    """Of team arrays with these sizes: the bytes once on each node, and those divided."""
    divided = sum(size for size in nbytes if size > DIVIDE_ABOVE_BYTES)
    return sum(nbytes) - divided, divided


def _divided(team: Team, shape: Sequence[int], dtype: Any) -> "_Divided | None":
    """None on one node, for a small array, or where MPI has no one-sided access."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    if team.node_size == team.size or nbytes <= DIVIDE_ABOVE_BYTES:
        return None
    lines = math.ceil(math.prod(shape[:-1]) / team.size)
    window = team.shared.exposed((lines, shape[-1]), dtype)
    return _Divided(team, shape, *window) if window else None


class _OnEachNode(TeamArray):
    def __init__(self, team: Team, whole: Array) -> None:
        super().__init__(team, whole.shape, whole.dtype)
        self._whole, self._written = whole, np.zeros(whole.shape[:-1], bool)

    def __getitem__(self, index: Any) -> Array:
        return self._whole[index]

    def __setitem__(self, index: Any, values: Array) -> None:
        self._whole[index], self._written[index] = values, True

    def publish(self) -> TeamArray:
        self.team.shared.assemble(self._whole, self._written)
        return self


class _Divided(TeamArray):
    """The lines along the last axis are numbered, and each rank holds an equal run of them."""

    def __init__(self, team: Team, shape: Sequence[int], own: Array, window: Any) -> None:
        super().__init__(team, shape, own.dtype)
        self._own, self._window = own, window
        self._numbers = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])

    def __getitem__(self, index: Any) -> Array:
        numbers = self._numbers[index]
        part = np.empty((*numbers.shape, self.shape[-1]), self.dtype)
        self._transfer(self._window.Get, part, numbers)
        return part

    def __setitem__(self, index: Any, values: Array) -> None:
        numbers = self._numbers[index]
        values = np.broadcast_to(values, (*numbers.shape, self.shape[-1]))
        self._transfer(self._window.Put, np.ascontiguousarray(values, self.dtype), numbers)

    def publish(self) -> TeamArray:
        self._window.Sync()
        self.team.barrier()
        self._window.Sync()
        return self

    def _transfer(self, move: Callable[..., None], part: Array, numbers: Array) -> None:
        with self.team.traffic.polling():
            for rank, offset, message in self._messages(part, numbers.ravel()):
                move(message, rank, offset)
            self._window.Flush_all()
        self.team.traffic.bytes += part.nbytes

    def _messages(self, part: Array, numbers: Array) -> Iterator[tuple[int, int, Array]]:
        """For each run of lines on one rank: that rank, the offset there, and the bytes here."""
        ranks, places = np.divmod(numbers, len(self._own))
        starts = np.flatnonzero((np.diff(numbers, prepend=-2) != 1) | (places == 0)).tolist()
        lines = part.reshape(-1, self.shape[-1])
        for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=False):
            offset = int(places[start]) * self._own[0].nbytes
            for message in messages(lines[start:stop]):
                yield int(ranks[start]), offset, message.view(np.uint8)
                offset += message.nbytes
