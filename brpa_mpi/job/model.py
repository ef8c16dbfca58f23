"""From a job's settings to the sites and the Hamiltonian of a model."""

from dataclasses import dataclass

import numpy as np

from brpa_mpi import models
from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.job.keys import Settings
from brpa_mpi.job.pi_system import pi_system
from brpa_mpi.models.lattices import LATTICES
from brpa_mpi.models.outline import OUTLINED_ABOVE, GridOutline, outline_model
from brpa_mpi.models.pi_electrons import SITE_TYPES
from brpa_mpi.models.sites import Sites
from brpa_mpi.models.supercell import require_filled_bands, supercell
from brpa_mpi.units import ANGSTROM

_PARAMETERS = (
    "u",
    "t",
    "t2",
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
class ModelSites:
    sites: Sites
    electrons: int  # at charge 0
    # Only where the sites are not simply all the carbon atoms: each one's PPP type, by its atom.
    types: dict[int, str] | None = None
    notes: tuple[str, ...] = ()


def model_sites(model: str, settings: Settings, atoms: Atoms | None) -> ModelSites:
    if atoms is None:
        sites = _lattice_sites(model, settings)
        return ModelSites(sites, sites.rows)
    notes: tuple[str, ...] = ()
    if atoms.drawing and atoms.drawing.is_sketch:
        notes = ("note          the file is a 2D drawing, whose lengths are taken for angstrom",)
    if model != "ppp":
        positions = atoms.sites(model, ["H"]) if model == "hydrogen" else atoms.positions
        return ModelSites(Sites.at(positions), len(positions), None, notes)
    system = pi_system(atoms)
    plain = not system.saturated and set(system.types.values()) == {"C"}
    return ModelSites(
        Sites.at(atoms.positions[list(system.types)]),
        sum(SITE_TYPES[name].electrons for name in system.types.values()),
        None if plain else system.types,
        (system.describe(), *notes),
    )


def _lattice_sites(model: str, settings: Settings) -> Sites:
    kind, bond = settings["lattice"], settings.get("bond", _DEFAULT_BONDS[model])
    if kind not in ("ring", *LATTICES):
        raise unknown_choice("lattice", kind, ("ring", *LATTICES))
    if "kmesh" in settings:
        if kind == "ring" or "alternation" in settings or not all(settings.get("periodic", [True])):
            raise InputError("kmesh makes every axis periodic; it takes no ring and no alternation")
        size, vacancies = settings.get("size", 1), settings.get("vacancies", ())
        return supercell(kind, settings["kmesh"], size, bond, vacancies)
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


def model_hamiltonian(model: str, chosen: ModelSites, settings: Settings) -> GridHamiltonian:
    return _built(model, chosen.sites, list((chosen.types or {}).values()), settings)


def model_outline(model: str, chosen: ModelSites, settings: Settings) -> GridOutline | None:
    """None for a model that is small enough to be built at once."""
    size = len(chosen.sites.positions)
    if size <= OUTLINED_ABOVE or "kmesh" in settings:
        return None
    nelec = electron_counts(chosen.electrons - settings.get("charge", 0), settings.get("spin"))
    types = np.array(list(chosen.types.values()) if chosen.types else ["C"] * size)
    cores = np.array([SITE_TYPES[name].electrons for name in types])
    neutral = settings | {"charge": 0, "spin": None}

    def piece(sites: Array) -> GridHamiltonian:
        own_types = types[sites].tolist() if chosen.types else []
        return _built(model, chosen.sites.subset(sites), own_types, neutral)

    return outline_model(chosen.sites, nelec, cores, types, piece)


def _built(model: str, sites: Sites, types: list[str], settings: Settings) -> GridHamiltonian:
    if model == "hubbard" and "u" not in settings:
        raise InputError("the hubbard model needs its on-site interaction, such as --u 4")
    parameters = {key: settings[key] for key in _PARAMETERS if key in settings}
    if types:
        parameters["types"] = types
    hamiltonian: GridHamiltonian = getattr(models, model)(sites, **parameters)
    if "kmesh" in settings:
        require_filled_bands(hamiltonian, settings.get("spin"))
    return hamiltonian
