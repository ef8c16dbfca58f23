"""Run one subcommand on all ranks, and turn its outcome into one message and an exit status."""

import contextlib
import io
import json
import logging
import math
import os
import sys
from importlib import import_module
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
            _start_log(sys.stderr if getattr(parsed, "json", False) else sys.stdout)
            import_module(f"brpa_mpi.cli.{parsed.command}").main(parsed, team, stop)
            sys.stdout.flush()
    except BrpaError as error:
        if team.is_root:
            label = "" if isinstance(error, Interrupted) else "error: "
            print(f"brpa: {label}{error}", file=sys.stderr, flush=True)
        team.barrier()  # some launchers end the job as soon as one rank exits
        return error.exit_status
    except BrokenPipeError:  # as after `brpa show ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError:
        print("brpa: error: out of memory; `brpa plan` tells what a job needs", file=sys.stderr)
        return 1
    return 0


def _start_log(stream: Any) -> None:
    log = logging.getLogger("brpa_mpi")
    log.handlers, log.propagate = [logging.StreamHandler(stream)], False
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
