"""brpa plot."""

import argparse

from brpa_mpi.cli import figures
from brpa_mpi.cli.stop import Stop
from brpa_mpi.errors import InputError
from brpa_mpi.parallel.team import Team
from brpa_mpi.store import scan_table
from brpa_mpi.store.output import check_writable
from brpa_mpi.store.record import read_record

_FORMATS = (".png", ".svg", ".pdf")


def main(arguments: argparse.Namespace, team: Team, stop: Stop) -> None:
    source = arguments.file
    output = arguments.output or source.with_suffix(".png")
    if output.suffix.lower() not in _FORMATS:
        raise InputError(f"{output}: a picture's name must end in {', '.join(_FORMATS)}")
    if source.suffix.lower() == ".csv":
        if arguments.kind:
            raise InputError("--kind chooses a panel of a result, but this is a scan's table")
        figure = figures.scan_figure(*scan_table.read(source))
    else:
        figure = figures.result_figure(read_record(source), arguments.kind)
    check_writable(output)
    figure.savefig(output, dpi=130)
    print(f"wrote {output}")
