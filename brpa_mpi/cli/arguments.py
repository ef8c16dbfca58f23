"""The command line. Flags for settings come from the table of job keys."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.job.keys import KEYS, Settings, overridden, parse_settings, read_job
from brpa_mpi.parallel.team import Team
from brpa_mpi.version import __version__

_SWITCHES = ("unrestricted", "verify", "singles", "cartesian")
_OPTIONAL_VALUES = {
    "periodic": "yes,no",
    "kshift": "yes,no,no",
    "density_fit": "NAME",
}  # alone, these flags mean yes
_GROUPS = {"system": "the system", "method": "the method", "run": "running"}
_EXIT_STATUS = (
    "exit status: 0 done, 2 bad input, 3 no converged or stable solution, "
    "75 stopped early with a checkpoint, 1 anything else"
)
PLOT_KINDS = ("convergence", "levels", "charge", "spin")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def parse(arguments: list[str]) -> argparse.Namespace:
    description = "MP2, RPA+SOSEX and Brueckner RPA correlation energies."
    parser = _Parser(prog="brpa", description=description, epilog=_EXIT_STATUS, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"brpa-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "compute an energy, or resume doing so")
    plan = command("plan", "predict the algorithm, memory and time of a run")
    show = command("show", "print a result, or the state of a running job")
    plot = command("plot", "draw a result, or the table of a scan")
    doctor = command("doctor", "report on MPI, BLAS and HDF5; run it as you would a job")
    for job in (run, plan):
        _add_settings(job)
    run.add_argument(
        "--overwrite", action="store_true", help="start afresh, whatever the output holds"
    )
    run.add_argument("--point", type=int, metavar="N", help="run only this point of a scan, from 1")
    plan.add_argument("--ranks", type=int, metavar="R", help="in all (default: this run's)")
    plan.add_argument("--ranks-per-node", type=int, metavar="R", help="(default: all on one node)")
    show.add_argument("file", type=Path, help="an output of brpa run")
    plot.add_argument("file", type=Path, help="an output of brpa run, or a scan's CSV table")
    plot.add_argument("--kind", choices=PLOT_KINDS, help="one panel (default: all that apply)")
    plot.add_argument("--output", "-o", type=Path, help="PNG, SVG or PDF (default: FILE as .png)")
    for reporting in (run, plan, show, doctor):
        reporting.add_argument("--json", action="store_true", help="print one JSON object")

    parsed, unknown = parser.parse_known_args(_joined_lists(arguments))
    if unknown and unknown[0].startswith("--"):
        flags = commands.choices[parsed.command]._option_string_actions
        raise unknown_choice("option", unknown[0].split("=")[0], [f for f in flags if f[1] == "-"])
    if unknown:
        parser.error(f"unexpected argument {unknown[0]!r}")
    _reclaim_input(parsed)
    return parsed


def _joined_lists(arguments: list[str]) -> list[str]:
    """argparse would take the value in `--fragment-charges -1,0` for a flag."""
    joined: list[str] = []
    for word in arguments:
        if joined and joined[-1].startswith("--") and re.fullmatch(r"-\d+(,\s*[-+]?\d+)+", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _reclaim_input(parsed: argparse.Namespace) -> None:
    """In `--density-fit water.xyz`, the word after the flag is the input, not the flag's value."""
    for key in _OPTIONAL_VALUES:
        word = getattr(parsed, key, None)
        if word and word != "true" and parsed.input is None and _looks_like_a_file(word):
            parsed.input = word
            setattr(parsed, key, "true")


def _looks_like_a_file(word: str) -> bool:
    return "." in word or "/" in word or (len(word) < 256 and Path(word).is_file())


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", nargs="?", help=f"a TOML job file, {KEYS['input'].help}")
    groups = {name: parser.add_argument_group(title) for name, title in _GROUPS.items()}
    for key, entry in KEYS.items():
        group = groups[entry.group]
        if key in _OPTIONAL_VALUES:
            shown = _OPTIONAL_VALUES[key]
            group.add_argument(_flag(key), nargs="?", const="true", metavar=shown, help=entry.help)
        elif key in _SWITCHES:
            group.add_argument(_flag(key), action=argparse.BooleanOptionalAction, help=entry.help)
        elif key == "basis":
            group.add_argument(_flag(key), action="append", metavar="X", help=entry.help)
        elif key != "input":
            group.add_argument(
                _flag(key), *["-o"] * (key == "output"), metavar="X", help=entry.help
            )


def settings_of(arguments: argparse.Namespace, team: Team) -> Settings:
    """Flags override a job file. Collective."""
    given = {key: value for key in KEYS if (value := getattr(arguments, key)) is not None}
    settings = parse_settings(given, _flag)
    if "input" not in settings or settings["input"].suffix.lower() != ".toml":
        return settings
    job = settings.pop("input")

    def merged() -> Settings:
        combined = overridden(read_job(job), settings)
        if job.resolve() in (combined[x].resolve() for x in ("output", "molden") if x in combined):
            raise InputError(f"the output {job} is the job file")
        return combined

    return team.on_root(merged)
