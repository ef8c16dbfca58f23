"""From a job's settings to a Hamiltonian, and the description that its result file keeps."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from brpa_mpi import models
from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.io.atoms import Atoms
from brpa_mpi.io.fcidump_header import is_fcidump
from brpa_mpi.io.geometry import read_frames
from brpa_mpi.io.job import KEYS, MODELS, Settings, options_of
from brpa_mpi.io.matrices import is_matrix_file, read_matrices
from brpa_mpi.models.lattices import LATTICES
from brpa_mpi.models.sites import Sites
from brpa_mpi.parallel import Team
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup
from brpa_mpi.units import ANGSTROM

_LATTICE_KEYS = ("size", "periodic", "bond", "alternation", "vacancies")
_PARAMETERS = (
    "u",
    "t",
    "v",
    "v_range",
    "disorder",
    "seed",
    "slope",
    "interaction",
    "charge",
    "spin",
)
_DEFAULT_BONDS = {"hydrogen": 1.8, "hubbard": ANGSTROM, "ppp": 1.4 * ANGSTROM}


@dataclass(frozen=True)
class Problem:
    """All that `session.calculate` needs."""

    setup: Setup
    start: Start = field(default_factory=Start)
    settings: Settings = field(default_factory=dict)
    # A digest of what defines the system. Built Hamiltonians differ between machines by
    # rounding, so a job uses its parsed input. By default it is that of the Hamiltonian.
    system: str | None = None
    positions: Array | None = None  # bohr
    symbols: tuple[str, ...] = ()

    def identity(self) -> str:
        """Equal for runs that may share a file. Stored files depend on it: never change it."""
        options = asdict(self.setup.options)
        defining = [options[key] for key in ("method", "algorithm", "tol", "frozen", "verify")]
        system = self.system or self.setup.hamiltonian.fingerprint()
        return digest([system, *defining, self.setup.breaks_symmetry])


def digest(parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(array: Array) -> str:
    return hashlib.sha256((np.asarray(array, dtype=float) + 0.0).tobytes()).hexdigest()  # no -0.0


def build_problem(settings: Settings, team: Team, atoms: Atoms | None = None) -> Problem:
    """Collective. Rank 0 reads the input, unless `atoms` stand for it."""
    options = options_of(settings)
    kind = team.on_root(lambda: _kind(settings, atoms is not None))
    if atoms is None and "input" in settings and kind in (*MODELS, "molecule"):
        atoms = team.on_root(lambda: _frame(settings))
    if atoms is not None:
        team.on_root(atoms.check_overlaps)
    defining = {k: v for k, v in settings.items() if KEYS[k].group == "system"}
    defining = {k: v for k, v in defining.items() if k not in ("input", "frame")}
    geometry = [atoms.symbols, atoms.positions] if atoms else []
    if kind == "molecule":
        from brpa_mpi.io.molecule import molecule

        assert atoms is not None
        setup, start = molecule(atoms, settings, options, team)
        system = digest([defining, *geometry])
        return Problem(setup, start, settings, system, atoms.positions, atoms.symbols)

    def load() -> tuple[Hamiltonian, Array | None, str]:
        if kind in MODELS:
            sites = _sites(kind, settings, atoms)
            return _model(kind, sites, settings), sites.positions, digest([defining, *geometry])
        return _from_integrals(kind, settings, options, defining)

    hamiltonian, positions, system = team.on_root(load, shared=True)
    return Problem(Setup(hamiltonian, options), Start(), settings, system, positions)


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


def _sites(model: str, settings: Settings, atoms: Atoms | None) -> Sites:
    if atoms is not None:
        elements = {"hydrogen": (["H"], []), "ppp": (["C"], ["H"])}
        return Sites.at(
            atoms.sites(model, *elements[model]) if model in elements else atoms.positions
        )
    kind, bond = settings["lattice"], settings.get("bond", _DEFAULT_BONDS[model])
    if kind not in ("ring", *LATTICES):
        raise unknown_choice("lattice", kind, ("ring", *LATTICES))
    if "size" not in settings:
        raise InputError("a lattice needs a size, such as --size 14 or --size 6x6")
    if kind != "ring" and "alternation" not in settings:
        periodic, vacancies = settings.get("periodic", False), settings.get("vacancies", ())
        return models.lattice(kind, settings["size"], periodic, bond, vacancies)
    if (
        kind not in ("ring", "chain")
        or len(settings["size"]) != 1
        or {"periodic", "vacancies"} & set(settings)
    ):
        raise InputError(
            "a ring, or a chain with alternation, takes one size, and no periodic or vacancies"
        )
    build = models.ring if kind == "ring" else models.chain
    return Sites.at(build(settings["size"][0], bond, settings.get("alternation", 0.0)))


def _model(model: str, sites: Sites, settings: Settings) -> Hamiltonian:
    if model == "hubbard" and "u" not in settings:
        raise InputError("the hubbard model needs its on-site interaction, such as --u 4")
    parameters = {key: settings[key] for key in _PARAMETERS if key in settings}
    return getattr(models, model)(sites, **parameters)


def _from_integrals(
    kind: str, settings: Settings, options: Options, defining: Settings
) -> tuple[Hamiltonian, Array | None, str]:
    path, charge, spin = settings["input"], settings.get("charge", 0), settings.get("spin")
    if kind == "matrix":
        grid, positions = read_matrices(path, charge, spin)
        return grid, positions, grid.fingerprint()
    from brpa_mpi.io.fcidump import read_fcidump

    hamiltonian = read_fcidump(path, options.tol, charge, spin)
    with path.open("rb") as file:
        return (
            hamiltonian,
            None,
            digest([defining, hashlib.file_digest(file, "sha256").hexdigest()]),
        )
