"""The account of a rank's communication, and the size of its messages."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from brpa_mpi.arrays import Array, blocks

# Elements in one message: far below MPI's 2 GB limit, and it bounds MPI's own scratch memory.
MESSAGE_ELEMENTS = 1 << 22


def messages(array: Array) -> list[Array]:
    """A contiguous `array` as flat views, each of which makes one message."""
    flat = array.reshape(-1)
    return [flat[part] for part in blocks(flat.size, MESSAGE_ELEMENTS)]


class Traffic:
    """Every call of MPI that may wait goes through `collective` or `polling`."""

    def __init__(self) -> None:
        self.bytes = 0
        self.seconds = 0.0

    @contextmanager
    def polling(self) -> Iterator[None]:
        """For calls that ranks make a different number of times."""
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    @contextmanager
    def collective(self, nbytes: int = 0) -> Iterator[None]:
        """For a step that all ranks take together, in which this one moves `nbytes`."""
        with self.polling():
            yield
        self.bytes += nbytes
