"""The brpa command."""

import gc
import sys
from collections.abc import Sequence

from brpa_mpi.cli.stop import Stop


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # USR1 kills a process that does not expect it, so listen before the slow imports.
    with Stop(listen=arguments[:1] == ["run"]) as stop:
        # Modules make no garbage, and searching them for some takes a tenth of a short run.
        gc.disable()
        from brpa_mpi.cli.dispatch import dispatch

        gc.freeze()
        gc.enable()
        return dispatch(arguments, stop)
