"""How a job ends when one rank fails: at once, and with one message."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from brpa_mpi.errors import BrpaError
from brpa_mpi.parallel.launcher import mpi

_FAILURE_TAG = 1


@contextmanager
def abort_on_failure(comm: Any) -> Iterator[None]:
    """End the job on an exception that other ranks may not have seen, and would wait for.

    A BrpaError passes, since all ranks raise it alike. `comm` is None for a single rank.
    """
    try:
        yield
    except BrpaError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        if comm:
            abort(comm, error)
        raise


def abort_on_uncaught(
    comm: Any, kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    """An excepthook. Under plain `python`, a rank that dies would leave the others waiting."""
    abort(comm or mpi().COMM_WORLD, error)  # a freed communicator is false


def abort(comm: Any, error: BaseException) -> None:
    """End the whole job. Not collective; does not return."""
    if _hears_of_failure(comm, min(comm.rank, 4) * 0.5):
        time.sleep(5)  # for the other's message and abort
    else:
        for other in range(comm.rank + 1, comm.size):
            comm.Isend(b"", other, _FAILURE_TAG)
        if isinstance(error, BrpaError):
            print(f"error: {error}", file=sys.stderr)
        else:
            report = "".join(traceback.format_exception(error))
            print(f"rank {comm.rank} of {comm.size} failed:\n{report}", file=sys.stderr, end="")
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.1)  # the launcher forwards output asynchronously
    comm.Abort(error.exit_status if isinstance(error, BrpaError) else 1)


def _hears_of_failure(comm: Any, seconds: float) -> bool:
    """Where ranks fail alike, the lowest one reports, and tells the others."""
    deadline = time.monotonic() + seconds
    while not (heard := comm.Iprobe(tag=_FAILURE_TAG)) and time.monotonic() < deadline:
        time.sleep(0.01)
    return heard
