"""Reasons to stop early with a checkpoint: signals and deadlines."""

import math
import signal
import time
from typing import Any, Self

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# A launcher may forward one Ctrl-C twice; only a later one is the user's second.
_ECHO_SECONDS = 1.0


class Stop:
    """Call it to ask whether to stop. Handlers only take note, so ranks can stop together."""

    def __init__(self, listen: bool) -> None:
        self._start, self._deadline, self._signalled = time.monotonic(), math.inf, math.inf
        self._previous = {number: signal.getsignal(number) for number in _SIGNALS if listen}

    def __enter__(self) -> Self:
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            # A signal that is repeated during the exit must not change the exit status.
            signal.signal(number, signal.SIG_IGN if self._signalled < math.inf else handler)

    def listen(self) -> None:
        """Also needed after MPI starts, since some libraries take USR1 for themselves."""
        for number in self._previous:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and time.monotonic() > self._signalled + _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self._signalled = min(self._signalled, time.monotonic())

    def after(self, seconds: float) -> None:
        """Stop so long after the program started, unless an earlier deadline stands."""
        self._deadline = min(self._deadline, self._start + seconds)

    def __call__(self) -> bool:
        return time.monotonic() >= min(self._deadline, self._signalled)
