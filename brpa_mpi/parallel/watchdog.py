"""Ends this process if a step outlasts the time that a stop signal leaves it.

Python runs a signal's handler only between library calls, and SciPy's LAPACK and numba's loops keep
every other Python thread waiting too. So the watch is kept in machine code, which hears of signals
through `signal.set_wakeup_fd`.
"""

import ctypes
import logging
import os
import re
import select
import signal
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar, Self

from brpa_mpi.errors import Interrupted
from brpa_mpi.parallel.launcher import mpi, started_by_hydra

ECHO_SECONDS = 1.0  # a launcher may forward one Ctrl-C twice; only a later one is the user's second
_IDLE_SECONDS = 2.0  # a job that ends sooner is spared the 50 ms of compiling
_WRITE_SECONDS = 10.0  # for a checkpoint that is being written when the time is up
_MESSAGE_SECONDS = 0.5  # for the launcher to forward rank 0's message before any rank exits
_ABORT_SECONDS = 3  # after which an MPI_Abort counts as stuck
_PATH_BYTES = 4096
_LIBC = ctypes.CDLL(None)


class Watchdog:
    """Exits `seconds` after the first signal that has a Python handler, unless it is closed."""

    active: ClassVar["Watchdog | None"] = None

    def __init__(self, seconds: float, reports: bool) -> None:
        self._seconds, self._reports = seconds, reports
        self._scratch = ctypes.create_string_buffer(_PATH_BYTES)
        self._thread = threading.Thread(target=self._watch, name="watchdog", daemon=True)
        self._calls: Any = None
        self._closing, self._cleanup = threading.Event(), ExitStack()

    def __enter__(self) -> Self:
        # Each pipe is a flag that poll() can wait for: it is raised while it holds a byte.
        self._signalled, self._closed, self._not_writing = pipes = [os.pipe() for _ in range(3)]
        for pipe in pipes:
            for end in pipe:
                self._cleanup.callback(os.close, end)
        os.write(self._not_writing[1], b"!")
        os.set_blocking(self._signalled[1], False)
        previous = signal.set_wakeup_fd(self._signalled[1], warn_on_full_buffer=False)
        self._cleanup.callback(signal.set_wakeup_fd, previous)
        self._thread.start()
        Watchdog.active = self
        return self

    def __exit__(self, *_: object) -> None:
        Watchdog.active = None
        self._closing.set()
        if self._calls:
            self._calls.cancel()
        os.write(self._closed[1], b"!")
        self._thread.join()
        self._cleanup.close()

    def wake(self) -> None:
        """For a signal that came before the watch began."""
        os.write(self._signalled[1], b"!")

    @classmethod
    @contextmanager
    def writing(cls, scratch: Path) -> Iterator[None]:
        """A watchdog gives this block more time, and deletes `scratch` if that is too little."""
        if (watchdog := cls.active) is None:
            yield
            return
        name = os.fsencode(scratch)
        watchdog._scratch.value = name if len(name) < _PATH_BYTES else b""
        os.read(watchdog._not_writing[0], 1)
        try:
            yield
        finally:
            os.write(watchdog._not_writing[1], b"!")

    def _watch(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # they would end a wait
        if self._closing.wait(min(_IDLE_SECONDS, self._seconds)):
            return
        try:
            from brpa_mpi.parallel.native_calls import NativeCalls

            self._calls = NativeCalls(self._steps())
        except Exception as error:  # llvmlite changes with each release, and a run can do without
            if self._reports:
                warning = "warning: a stop signal will wait for the end of a step: %s"
                logging.getLogger("brpa_mpi").warning(warning, error)
        if self._calls and not self._closing.is_set():
            self._calls()

    def _steps(self) -> list[tuple[Any, ...]]:
        message = (
            f"brpa: stopped {self._seconds:g} s after a signal, in the middle of a step; "
            "if --output holds a checkpoint, rerun the same command to resume\n"
        ).encode()
        return [
            self._wait(None, self._signalled),
            self._wait(echo := min(ECHO_SECONDS, self._seconds)),
            (_LIBC.signal, signal.SIGINT, signal.SIG_DFL),  # a second Ctrl-C kills
            self._wait(self._seconds - echo),
            self._wait(_WRITE_SECONDS, self._not_writing),
            self._wait(_MESSAGE_SECONDS),  # a run that has just saved may yet end by itself
            (_LIBC.write, 2, ctypes.create_string_buffer(message), len(message) * self._reports),
            self._wait(_MESSAGE_SECONDS),
            *[(_LIBC.unlink, name) for name in (self._scratch, *_mpich_segments())],
            *_exit_calls(Interrupted.exit_status),
        ]

    def _wait(self, seconds: float | None, *flags: tuple[int, int]) -> tuple[Any, ...]:
        """The call that waits so long, or until a flag is raised or the watch is closed."""
        watched = [struct.pack("ihh", end, select.POLLIN, 0) for end, _ in (self._closed, *flags)]
        milliseconds = -1 if seconds is None else round(min(1000 * seconds, 2**31 - 1))
        return (
            _LIBC.poll,
            ctypes.create_string_buffer(b"".join(watched)),
            len(watched),
            milliseconds,
        )


def _mpich_segments() -> list[Any]:
    """MPICH 5 deletes these in MPI_Finalize alone, and a job with the same id fails on them."""
    with suppress(OSError):
        names = re.findall(rb"/dev/shm/mpich_\w+$", Path("/proc/self/maps").read_bytes(), re.M)
        return [ctypes.create_string_buffer(name) for name in set(names)]
    return []


def _exit_calls(status: int) -> list[tuple[Any, ...]]:
    """Calls that make the launcher exit with `status` too.

    After a plain exit, MPICH's mpiexec kills the other ranks and reports that. srun does so after
    an MPI_Abort.
    """
    calls: list[tuple[Any, ...]] = []
    if started_by_hydra() and mpi():
        abort = ctypes.CDLL(mpi().__file__).MPI_Abort
        calls += [(_LIBC.alarm, _ABORT_SECONDS), (abort, mpi().COMM_WORLD.handle, status)]
    return [*calls, (_LIBC._exit, status)]
