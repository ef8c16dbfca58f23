"""From a job's settings to the problem that they describe."""

from dataclasses import dataclass
from pathlib import Path

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.formats.fcidump_header import is_fcidump
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.formats.matrices import is_matrix_file, read_outline
from brpa_mpi.job import periodic
from brpa_mpi.job.charge_and_spin import molecular_state, resolve_state
from brpa_mpi.job.integrals import from_integrals
from brpa_mpi.job.keys import GAS, KEYS, MODELS, Settings, options_of
from brpa_mpi.job.model import ModelSites, model_hamiltonian, model_outline, model_sites
from brpa_mpi.job.planning import admit
from brpa_mpi.job.session import holds_result
from brpa_mpi.models.outline import GridOutline
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem, digest
from brpa_mpi.scf.setup import Setup

_LATTICE_KEYS = ("size", "periodic", "bond", "alternation", "vacancies")


@dataclass(frozen=True)
class _Input:
    """A job after its geometry is read, and before anything large is built."""

    kind: str
    settings: Settings  # for a model, with the charge and spin that its file states
    atoms: Atoms | None
    sites: ModelSites | None = None
    notes: tuple[str, ...] = ()


def build_problem(
    settings: Settings, team: Team, atoms: Atoms | None = None, overwrite: bool = False
) -> Problem:
    """Collective. Rank 0 reads the input, unless `atoms` stand for it.

    A large job that cannot fit is refused before its matrices are built. It needs no room to run
    if its output holds the result already, and is not to be replaced by `overwrite`.
    """
    options = options_of(settings)
    job = team.on_root(lambda: _read(settings, atoms))
    if outline := team.on_root(lambda: _outline(job)):
        output = None if overwrite else settings.get("output")
        if not team.on_root(lambda: output and holds_result(output, outline.size)):
            admit(Setup(outline, options), team, settings.get("max_memory"))
    return _problem(job, options, team)


def setup_for_plan(settings: Settings, team: Team, atoms: Atoms | None = None) -> Setup:
    """That of `build_problem`, or for a large grid Hamiltonian, that of its outline. Collective."""
    options = options_of(settings)
    job = team.on_root(lambda: _read(settings, atoms))
    outline = team.on_root(lambda: _outline(job))
    return Setup(outline, options) if outline else _problem(job, options, team).setup


def checked_atoms(settings: Settings, atoms: Atoms | None, purpose: str) -> Atoms:
    """Those of a job that must be a molecule. Not collective."""
    job = _read(settings, atoms)
    if job.kind != "molecule" or job.atoms is None:
        raise InputError(f"{purpose} need a molecule, not this input ({job.kind})")
    return job.atoms


def _read(settings: Settings, atoms: Atoms | None) -> _Input:
    kind = _kind(settings, atoms is not None)
    if atoms is None and "input" in settings and kind in (*MODELS, "molecule"):
        atoms = _frame(settings)
    if atoms is not None:
        atoms.check_overlaps()
        if atoms.cell is not None and kind in MODELS:
            raise InputError(
                f"{atoms.source}: the structure is periodic. A model takes a finite geometry, or "
                "a built-in lattice with --kmesh"
            )
        if "kmesh" in settings and atoms.cell is None:
            raise InputError(
                f"kmesh needs a lattice or a periodic structure, which {atoms.source} is not"
            )
        kind = kind if atoms.cell is None else "crystal"
    _check_keys(settings, kind)
    if kind not in MODELS:
        return _Input(kind, settings, atoms)
    sites = model_sites(kind, settings, atoms)
    if atoms is None:
        return _Input(kind, settings, None, sites, sites.notes)
    state = resolve_state(atoms, settings, sites.electrons)
    return _Input(kind, state.settings() | settings, atoms, sites, sites.notes + state.notes)


def _outline(job: _Input) -> GridOutline | None:
    settings = job.settings
    if job.kind == "matrix":
        return read_outline(settings["input"], settings.get("charge", 0), settings.get("spin"))
    return model_outline(job.kind, job.sites, settings) if job.sites else None


def _problem(job: _Input, options: Options, team: Team) -> Problem:
    settings = job.settings
    if job.kind == "molecule":
        assert job.atoms is not None
        return _molecule_problem(job.atoms, settings, options, team)
    if job.kind == "crystal":
        assert job.atoms is not None
        return _crystal_problem(job.atoms, settings, team)
    if job.kind == GAS:
        setup = Setup(periodic.electron_gas(settings), options)
        return Problem(setup, Start(), settings, digest([defining_settings(settings)]))
    if job.sites:
        return _model_problem(job, job.sites, options, team)
    hamiltonian, positions, system = team.on_root(
        lambda: from_integrals(job.kind, settings, options, defining_settings(settings)),
        shared=True,
    )
    return Problem(Setup(hamiltonian, options), Start(), settings, system, positions)


def _molecule_problem(atoms: Atoms, settings: Settings, options: Options, team: Team) -> Problem:
    from brpa_mpi.job.molecule import molecule

    state = molecular_state(atoms, settings)
    settings = state.settings() | settings
    setup, start = molecule(atoms, settings, options, team)
    system = digest([defining_settings(settings), atoms.symbols, atoms.positions])
    return Problem(setup, start, settings, system, atoms.positions, atoms.symbols, state.notes)


def _crystal_problem(atoms: Atoms, settings: Settings, team: Team) -> Problem:
    settings = periodic.crystal_state(atoms, settings)
    setup, start = periodic.crystal(atoms, settings, options_of(settings), team)
    structure = atoms.symbols, atoms.positions, atoms.cell, atoms.periodic_axes, atoms.moments
    system = digest([defining_settings(settings), *structure])
    return Problem(setup, start, settings, system, atoms.positions, atoms.symbols)


def _model_problem(job: _Input, chosen: ModelSites, options: Options, team: Team) -> Problem:
    geometry: list[object] = [job.atoms.symbols, job.atoms.positions] if job.atoms else []
    system = digest(
        [defining_settings(job.settings), *geometry, *([chosen.types] if chosen.types else [])]
    )
    model = team.on_root(lambda: model_hamiltonian(job.kind, chosen, job.settings), shared=True)
    setup, positions = Setup(model, options), chosen.sites.positions[: model.size]
    return Problem(setup, Start(), job.settings, system, positions, notes=job.notes)


def defining_settings(settings: Settings) -> Settings:
    """The settings that enter the identity. A file enters by its content instead."""
    system = {key: value for key, value in settings.items() if KEYS[key].group == "system"}
    if not system.get("cartesian"):
        system.pop("cartesian", None)
    return {key: value for key, value in system.items() if key not in ("input", "frame")}


def _kind(settings: Settings, has_atoms: bool) -> str:
    """A model's name, "molecule", "FCIDUMP" or "matrix". A molecule may turn out a crystal."""
    path: Path | None = settings.get("input")
    if settings.get("model") == GAS:
        if path is not None or has_atoms:
            raise InputError("the electron gas has no atoms, and takes no input file")
        return GAS
    if ("lattice" in settings) == (path is not None or has_atoms):
        raise InputError("give either an input file or a lattice, such as --lattice ring --size 14")
    if "model" in settings and settings["model"] not in MODELS:
        raise unknown_choice("model", settings["model"], (*MODELS, GAS))
    kind = settings.get("model") or (
        "molecule" if "basis" in settings and "lattice" not in settings else ""
    )
    if path is not None and is_matrix_file(path):
        kind = "matrix"
    elif path is not None and is_fcidump(path):
        kind = "FCIDUMP"
    if not kind:
        if path is not None:
            read_frames(path)
        raise InputError(
            f"a geometry needs --model ({', '.join(MODELS)}), or --basis for a molecule or "
            "a periodic crystal"
        )
    return str(kind)


def _check_keys(settings: Settings, kind: str) -> None:
    for key in settings:
        if KEYS[key].models and kind not in KEYS[key].models:
            raise InputError(f"{key} does not apply to this input ({kind})")
        if key in _LATTICE_KEYS and "lattice" not in settings:
            raise InputError(f"{key} applies to a lattice, not to a geometry from a file")
    if settings.get("frozen") == "core" and kind not in ("molecule", "crystal"):
        raise InputError(f"frozen core needs atoms in a basis; give this input ({kind}) a count")


def _frame(settings: Settings) -> Atoms:
    path = settings["input"]
    frames = read_frames(path)
    if "frame" not in settings and len(frames) > 1:
        raise InputError(
            f"{path} holds {len(frames)} frames: choose one with --frame N, "
            "or run them all with --scan frames"
        )
    if not 1 <= (frame := settings.get("frame", 1)) <= len(frames):
        raise InputError(f"{path} has the frames 1 to {len(frames)}, but no frame {frame}")
    return frames[frame - 1]
