"""The brpa command."""

import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from brpa_mpi.cli.stop import Stop


@contextmanager
def _without_collection() -> Iterator[None]:
    """Modules make no garbage, and searching them for some takes a tenth of a short run."""
    if not gc.isenabled() or gc.get_freeze_count():  # a program that calls `main` has been here
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # PySCF says this whenever it looks for a crystal's fitting set in vain, and then generates one.
    warnings.filterwarnings("ignore", "Basis may be available in basis-set-exchange")
    # USR1 kills a process that does not expect it, so listen before the slow imports.
    with Stop(listen=arguments[:1] == ["run"]) as stop:
        with _without_collection():
            from brpa_mpi.cli.dispatch import dispatch

        return dispatch(arguments, stop)
