"""A job of several calculations, its *parts*: fragments, two bases, or both."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from brpa_mpi.errors import InputError, SolutionError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.job import basis_limit
from brpa_mpi.job.build import checked_atoms, defining_settings
from brpa_mpi.job.fragments import FRAGMENT_KEYS, systems
from brpa_mpi.job.keys import KEYS, Settings
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Result, energies
from brpa_mpi.scf import report
from brpa_mpi.scf.problem import digest


class Part(NamedTuple):
    system: str  # "complex", "fragment 1" and so on, or empty
    letter: str  # of the basis, or empty
    atoms: Atoms
    settings: Settings

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [self.system, self.letter and f"{self.letter}z"]))


def is_composite(settings: Settings) -> bool:
    if "fragments" not in settings and (lone := set(FRAGMENT_KEYS) & set(settings)):
        raise InputError(f"{min(lone)} needs fragments, such as --fragments 3,3")
    return "fragments" in settings or bool(basis_limit.cardinal_letters(settings))


def parts_of(settings: Settings, atoms: Atoms | None = None) -> list[Part]:
    """The largest comes first, so that a job that cannot fit is refused at once. Not collective."""
    from brpa_mpi.job.molecule import mole_of

    atoms = checked_atoms(settings, atoms, "fragments and the basis-set limit")
    parts: list[Part] = []
    for letter in basis_limit.cardinal_letters(settings)[::-1] or [""]:
        for name, members, own in systems(atoms, basis_limit.in_basis(settings, letter)):
            part = Part(name, letter, members, own)
            mole_of(members, own)  # a missing basis or ECP shows before any work
            if output := own.get("output"):
                ending = part.name.replace(", ", "-").replace(" ", "")
                own["output"] = output.with_stem(f"{output.stem}-{ending}")
            if parts:
                own.pop("molden", None)
            parts.append(part)
    return parts


def run_composite(
    settings: Settings,
    team: Team,
    run: Callable[[Settings, Atoms], Result],
    atoms: Atoms | None = None,
    overwrite: bool = False,
) -> Result:
    """`run` computes one part, or finds it finished in its own output. Collective."""
    parts, log = team.on_root(lambda: parts_of(settings, atoms)), Runtime(team).log
    output: Path | None = settings.get("output")
    identity = _identity(settings, parts[0])
    if output:
        from brpa_mpi.store import combined

        team.on_root(lambda: combined.claim(output, identity, settings.get("input"), overwrite))
    found, seconds, first = {}, 0.0, None
    for number, part in enumerate(parts, 1):
        log.info("\npart %d of %d: %s", number, len(parts), part.name)
        try:
            result = run(part.settings, part.atoms)
        except SolutionError as error:
            raise type(error)(f"{part.name}: {error}") from None
        found[part.name], seconds, first = (
            energies(result),
            seconds + result.seconds,
            first or result,
        )
    assert first
    letters = basis_limit.cardinal_letters(settings)
    result = replace(_combined(first, parts, found, letters), seconds=seconds)
    _report(log, result, letters)
    if output:
        source = parts[0].settings["output"]
        team.on_root(lambda: combined.write(output, source, identity, settings, result))
    return result


def _identity(settings: Settings, first: Part) -> str:
    method = {key: value for key, value in settings.items() if KEYS[key].group == "method"}
    return digest([defining_settings(settings), method, first.atoms.symbols, first.atoms.positions])


def _combined(
    first: Result, parts: list[Part], found: dict[str, dict[str, float]], letters: str
) -> Result:
    """The result of the `first` part, with the energies of the limit and the interaction."""
    by_system: dict[str, list[dict[str, float]]] = {}
    for part in parts:
        by_system.setdefault(part.system, []).insert(0, found[part.name])
    whole, *fragments = (
        basis_limit.extrapolated(letters, *in_bases) if letters else in_bases[0]
        for in_bases in by_system.values()
    )
    interaction = {name: whole[name] - sum(x[name] for x in fragments) for name in whole}
    fields = {name: value for name, value in whole.items() if name != "e_corr"}
    return replace(first, **fields, interaction=interaction if fragments else None, parts=found)  # type: ignore[arg-type]


def _report(log: logging.Logger, result: Result, letters: str) -> None:
    parts: Mapping[str, Mapping[str, float]] = result.parts or {}
    log.info("\n%s", report.parts_table(parts))
    if letters:
        log.info("%s", basis_limit.formula(letters))
    log.info("\n%s", report.energy_lines(result))
