"""From a job's settings to the sites and the Hamiltonian of a model."""

from brpa_mpi import models
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.job.keys import Settings
from brpa_mpi.models.lattices import LATTICES
from brpa_mpi.models.sites import Sites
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


def model_sites(model: str, settings: Settings, atoms: Atoms | None) -> Sites:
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


def model_hamiltonian(model: str, sites: Sites, settings: Settings) -> Hamiltonian:
    if model == "hubbard" and "u" not in settings:
        raise InputError("the hubbard model needs its on-site interaction, such as --u 4")
    parameters = {key: settings[key] for key in _PARAMETERS if key in settings}
    return getattr(models, model)(sites, **parameters)
