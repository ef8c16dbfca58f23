"""Run one subcommand on all ranks, and turn its outcome into one message and an exit status."""

import contextlib
import io
import json
import logging
import math
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from brpa_mpi.cli.arguments import parse
from brpa_mpi.cli.stop import Stop
from brpa_mpi.errors import BrpaError, Interrupted
from brpa_mpi.parallel.failure import abort_on_failure
from brpa_mpi.parallel.team import Team, team_of


def dispatch(arguments: list[str], stop: Stop) -> int:
    # Looking at a file must work on a login node, where starting MPI may not.
    team = Team() if arguments[:1] in (["show"], ["plot"]) else team_of()
    stop.listen()
    if isinstance(sys.stdout, io.TextIOWrapper):  # file names need not suit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    silence = contextlib.redirect_stdout(io.StringIO())
    try:
        with abort_on_failure(team.comm), contextlib.nullcontext() if team.is_root else silence:
            parsed = parse(arguments)
            _start_log(sys.stderr if getattr(parsed, "json", False) else sys.stdout, stop)
            import_module(f"brpa_mpi.cli.{parsed.command}").main(parsed, team, stop)
            sys.stdout.flush()
    except BrpaError as error:
        if team.is_root:
            label = "" if isinstance(error, Interrupted) else "error: "
            print(f"brpa: {label}{error}", file=sys.stderr, flush=True)
        team.barrier()  # some launchers end the job as soon as one rank exits
        return error.exit_status
    except BrokenPipeError:  # as after `brpa show ... | head`
        _discard(sys.stdout)
        return 1
    except MemoryError:
        print("brpa: error: out of memory; `brpa plan` tells what a job needs", file=sys.stderr)
        return 1
    return 0


def _discard(stream: Any) -> None:
    """Send it nowhere from now on, with what its buffer still holds."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _LogHandler(logging.StreamHandler):
    """Falls silent when the reader of its pipe leaves, as in `brpa run ... | head`."""

    def __init__(self, stream: Any, stop: Stop) -> None:
        super().__init__(stream)
        self._stop = stop

    def handleError(self, record: logging.LogRecord) -> None:
        if isinstance(sys.exception(), BrokenPipeError):
            _discard(self.stream)
            self._stop.output_is_closed = self.stream is sys.stdout
        else:
            super().handleError(record)


def _start_log(stream: Any, stop: Stop) -> None:
    log = logging.getLogger("brpa_mpi")
    log.handlers, log.propagate = [_LogHandler(stream, stop)], False
    log.setLevel(logging.INFO)


def print_json(content: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(content), indent=2))
