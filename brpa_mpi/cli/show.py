"""brpa show."""

import argparse

from brpa_mpi.cli.dispatch import print_json
from brpa_mpi.cli.stop import Stop
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import scalars
from brpa_mpi.scf import report
from brpa_mpi.store.record import Record, read_record


def main(arguments: argparse.Namespace, team: Team, stop: Stop) -> None:
    record = read_record(arguments.file)
    if arguments.json:
        print_json(scalars(record.result) if record.result else _unfinished(record))
        return
    print(f"settings   {report.format_settings(record.settings)}")
    print(
        "system     {} orbitals; {} up, {} down".format(
            record.inputs["size"], *record.inputs["nelec"]
        )
    )
    print("software  ", ", ".join(f"{name} {version}" for name, version in record.software.items()))
    print(f"\n{report.TABLE_HEADER}")
    for count in range(len(record.history)):
        print(report.format_cycle(record.history[: count + 1]))
    if record.result:
        print(f"\n{report.summary(record.result)}")
        return
    if loop := record.partial:
        print(f"    {loop.label}: {loop.done.sum()} of {len(loop.done)} items done")
    print("\nnot converged yet: a checkpoint of a job that is running, or that a rerun resumes")


def _unfinished(record: Record) -> dict[str, object]:
    """No energy is given, since none is final."""
    return {
        "method": record.settings["method"],
        "converged": False,
        "e_tot": None,
        "cycles": sum(cycle.stage == "correlated" for cycle in record.history),
        "cycle_fraction_done": float(record.partial.done.mean()) if record.partial else 0.0,
    }
