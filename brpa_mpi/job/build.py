"""From a job's settings to the problem that they describe."""

from pathlib import Path

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.formats.fcidump_header import is_fcidump
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.formats.matrices import is_matrix_file
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.job.charge_and_spin import molecular_state, resolve_state
from brpa_mpi.job.integrals import from_integrals
from brpa_mpi.job.keys import KEYS, MODELS, Settings, options_of
from brpa_mpi.job.model import model_hamiltonian, model_sites
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem, digest
from brpa_mpi.scf.setup import Setup

_LATTICE_KEYS = ("size", "periodic", "bond", "alternation", "vacancies")


def build_problem(settings: Settings, team: Team, atoms: Atoms | None = None) -> Problem:
    """Collective. Rank 0 reads the input, unless `atoms` stand for it."""
    options = options_of(settings)
    kind = team.on_root(lambda: _kind(settings, atoms is not None))
    if atoms is None and "input" in settings and kind in (*MODELS, "molecule"):
        atoms = team.on_root(lambda: _frame(settings))
    if atoms is not None:
        team.on_root(atoms.check_overlaps)
    if kind == "molecule":
        assert atoms is not None
        return _molecule_problem(atoms, settings, options, team)
    if kind in MODELS:
        return _model_problem(kind, atoms, settings, options, team)
    hamiltonian, positions, system = team.on_root(
        lambda: from_integrals(kind, settings, options, _defining(settings)), shared=True
    )
    return Problem(Setup(hamiltonian, options), Start(), settings, system, positions)


def _molecule_problem(atoms: Atoms, settings: Settings, options: Options, team: Team) -> Problem:
    from brpa_mpi.job.molecule import molecule

    state = molecular_state(atoms, settings)
    settings = state.settings() | settings
    setup, start = molecule(atoms, settings, options, team)
    system = digest([_defining(settings), atoms.symbols, atoms.positions])
    return Problem(setup, start, settings, system, atoms.positions, atoms.symbols, state.notes)


def _model_problem(
    model: str, atoms: Atoms | None, settings: Settings, options: Options, team: Team
) -> Problem:
    def load() -> tuple[Hamiltonian, Settings, str, Array, tuple[str, ...]]:
        chosen = model_sites(model, settings, atoms)
        resolved, notes, geometry = settings, chosen.notes, list[object]()
        if atoms is not None:
            state = resolve_state(atoms, settings, chosen.electrons)
            resolved, notes = state.settings() | settings, notes + state.notes
            geometry = [atoms.symbols, atoms.positions, *([chosen.types] if chosen.types else [])]
        system = digest([_defining(resolved), *geometry])
        hamiltonian = model_hamiltonian(model, chosen, resolved)
        return hamiltonian, resolved, system, chosen.sites.positions, notes

    hamiltonian, resolved, system, positions, notes = team.on_root(load, shared=True)
    return Problem(Setup(hamiltonian, options), Start(), resolved, system, positions, notes=notes)


def _defining(settings: Settings) -> Settings:
    """The settings that enter the identity. A file enters by its content instead."""
    system = {key: value for key, value in settings.items() if KEYS[key].group == "system"}
    return {key: value for key, value in system.items() if key not in ("input", "frame")}


def _kind(settings: Settings, has_atoms: bool) -> str:
    """A model's name, "molecule", "FCIDUMP" or "matrix", once the keys are known to suit it."""
    path: Path | None = settings.get("input")
    if ("lattice" in settings) == (path is not None or has_atoms):
        raise InputError("give either an input file or a lattice, such as --lattice ring --size 14")
    if "model" in settings and settings["model"] not in MODELS:
        raise unknown_choice("model", settings["model"], MODELS)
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
            f"a geometry needs --model ({', '.join(MODELS)}), or --basis for a molecule from a file"
        )
    for key in settings:
        if KEYS[key].models and kind not in KEYS[key].models:
            raise InputError(f"{key} does not apply to this input ({kind})")
        if key in _LATTICE_KEYS and "lattice" not in settings:
            raise InputError(f"{key} applies to a lattice, not to a geometry from a file")
    return str(kind)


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
