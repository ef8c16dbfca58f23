"""Reasons to stop early with a checkpoint: signals and deadlines."""

import math
import os
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, Self

from brpa_mpi.errors import InputError
from brpa_mpi.parallel.watchdog import ECHO_SECONDS, Watchdog

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# The time that is kept for a checkpoint: this share of what the scheduler grants, within bounds.
_RESERVE_SHARE, _LEAST_RESERVE_SECONDS, _MOST_RESERVE_SECONDS = 0.05, 15.0, 180.0
# A scheduler's limit that has moved by less than this was not extended, but only rounded.
_EXTENSION_SECONDS = 10.0
# What a signal leaves the current step. With the watchdog's time for a write, it is under a minute.
_GRACE_SECONDS = 45.0


class Stop:
    """Call it to ask whether to stop. Handlers only take note, so ranks can stop together."""

    def __init__(self, listen: bool) -> None:
        self._start, self._deadline, self._signalled = time.monotonic(), math.inf, math.inf
        self._previous = {number: signal.getsignal(number) for number in _SIGNALS if listen}
        self._seconds_left: Callable[[], float | None] = lambda: None
        self._job_end, self._ask_again = -math.inf, math.inf
        self._watch = ExitStack()
        self.output_is_closed = False  # nobody reads the standard output any more

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        self._watch.close()
        for number, handler in self._previous.items():
            # A signal that is repeated during the exit must not change the exit status.
            signal.signal(number, signal.SIG_IGN if self._signalled < math.inf else handler)

    def listen(self) -> None:
        """Also needed after MPI starts, since some libraries take USR1 for themselves."""
        for number in self._previous:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and time.monotonic() > self._signalled + ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self._signalled = min(self._signalled, time.monotonic())

    def enforce(self, seconds: float, reports: bool) -> None:
        """From now on, end the process so long after a signal, even in the middle of a step."""
        watchdog = self._watch.enter_context(Watchdog(seconds, reports))
        if self._signalled < math.inf:
            watchdog.wake()

    def after(self, seconds: float) -> None:
        """Stop so long after the program started, unless an earlier deadline stands."""
        self._deadline = min(self._deadline, self._start + seconds)

    def before_limit(self, seconds_left: Callable[[], float | None]) -> None:
        """Stop in time for a scheduler's limit, unless it has been extended by then."""
        self._seconds_left = seconds_left
        self._follow_limit()

    def _follow_limit(self) -> bool:
        """Ask for the limit, and return whether it is later than it was."""
        left, now, self._ask_again = self._seconds_left(), time.monotonic(), math.inf
        if left is None or now + left < self._job_end + _EXTENSION_SECONDS:
            return False
        reserve = max(_RESERVE_SHARE * left, _LEAST_RESERVE_SECONDS)
        self._job_end = now + left
        self._ask_again = self._job_end - min(reserve, _MOST_RESERVE_SECONDS, left / 2)
        return True

    def __call__(self) -> bool:
        if time.monotonic() >= self._ask_again and not self._follow_limit():
            self.after(0)
        return time.monotonic() >= min(self._deadline, self._signalled)


def grace_seconds() -> float:
    """How long a run may take to reach a checkpoint after a signal."""
    text = os.environ.get("BRPA_STOP_SECONDS") or _GRACE_SECONDS
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"BRPA_STOP_SECONDS must be a number of seconds, or inf, but is {text!r}")
