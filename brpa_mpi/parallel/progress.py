"""Progress of long steps: a bar on a terminal, sparse lines in a log file."""

import logging
import sys
import time
from datetime import timedelta
from typing import Any

_QUIET_SECONDS = 2.0
_FIRST_LINE_SECONDS = 10.0
_LONGEST_SILENCE_SECONDS = 300.0


class Progress:
    """Reports one step to `log`, if that shows INFO. Short steps stay silent."""

    def __init__(self, log: logging.Logger, label: str, total: int, done: int = 0) -> None:
        self._log, self._label, self._total, self._initial = log, label, total, done
        self._start = time.monotonic()
        self._next_line = _FIRST_LINE_SECONDS
        self._bar: Any = None

    def update(self, done: int) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed < _QUIET_SECONDS or done <= self._initial:
            return
        if not self._log.isEnabledFor(logging.INFO):
            return
        if sys.stderr.isatty():
            self._draw(done)
        elif elapsed >= self._next_line and done < self._total:
            left = timedelta(seconds=round(elapsed * (self._total - done) / (done - self._initial)))
            self._log.info("    %s: %d%%, %s left", self._label, 100 * done // self._total, left)
            self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE_SECONDS)

    def _draw(self, done: int) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {remaining} left"
            self._bar = tqdm(
                desc=self._label, total=self._total, initial=done, leave=False, bar_format=layout
            )
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
