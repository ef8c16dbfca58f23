"""From a job's settings to a periodic Hamiltonian: a crystal, or the electron gas."""

from dataclasses import replace
from functools import partial

from brpa_mpi import models
from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.job.charge_and_spin import resolve_state
from brpa_mpi.job.keys import Settings
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup, spin_count

_MOST_POINTS = 4096  # the integrals of more would fit no machine


def electron_gas(settings: Settings) -> Hamiltonian:
    if missing := [key for key in ("electrons", "rs", "cutoff") if key not in settings]:
        raise InputError(
            f"the electron gas needs {missing[0]}, as in --electrons 14 --rs 1 --cutoff 9"
        )
    given = settings["electrons"], settings["rs"], settings["cutoff"]
    return models.electron_gas(*given, settings.get("reference", "hf"))


def crystal_mesh(atoms: Atoms, settings: Settings) -> Mesh:
    """One value serves every periodic axis."""
    if "kmesh" not in settings:
        raise InputError(
            f"{atoms.source}: the structure is periodic, and needs a mesh of k-points, such as "
            "--kmesh 3x3x3 (kpts in ASE). 1x1x1 is the Gamma point alone"
        )
    axes, found = atoms.periodic_axes, []
    for key, default in (("kmesh", 1), ("kshift", False)):
        values = list(settings.get(key, [default]))
        values = values * axes if len(values) == 1 else values
        values += [default] * (len(values) == axes == 2)
        if len(values) != 3 or values[axes:] != [default] * (3 - axes):
            raise InputError(f"{key} needs one value, or one for each of the {axes} periodic axes")
        found.append(tuple(values))
    if min(found[0]) < 1 or len(mesh := Mesh(*found)) > _MOST_POINTS:
        raise InputError(f"kmesh must hold positive numbers, for at most {_MOST_POINTS} points")
    return mesh


def crystal_state(atoms: Atoms, settings: Settings) -> Settings:
    """The settings, with what the file states of the spin and of magnetic order."""
    state = resolve_state(atoms, settings, atoms.electrons())
    if state.charge:
        raise InputError(
            f"{atoms.source}: a crystal's cell must be neutral, not of charge {state.charge}"
        )
    stated = {} if state.spin is None else {"spin": state.spin}
    return stated | ({"unrestricted": True} if atoms.moments is not None else {}) | settings


def crystal(atoms: Atoms, settings: Settings, options: Options, team: Team) -> tuple[Setup, Start]:
    """Collective. The SCF itself waits until the driver asks for orbitals."""
    from brpa_mpi.job.molecule import check_names
    from brpa_mpi.molecules.crystals import cell as cells
    from brpa_mpi.molecules.crystals.hamiltonian import FittedCrystal
    from brpa_mpi.molecules.mole import core_orbitals

    mesh = crystal_mesh(atoms, settings)
    check_names(settings, "a crystal")
    cell = cells.build_cell(atoms, settings["basis"], settings.get("pseudo"), settings.get("ecp"))
    nelec = cells.cell_electrons(cell, settings.get("spin"))
    spins = spin_count(nelec, False, options.unrestricted)
    if settings.get("frozen") == "core":
        options = replace(options, frozen=min(core_orbitals(cell), *nelec))
    reference = settings.get("reference", "hf")
    mf = cells.build_periodic_mean_field(
        cell, mesh, reference, nelec, spins, _fitting_set(settings)
    )
    spans = team.on_root(lambda: mf.check_linear_dependency(mf.get_ovlp()))
    hamiltonian = FittedCrystal(mf, spans, nelec, team)
    run = partial(cells.run_periodic_reference, hamiltonian, options.tol, atoms.moments)
    return Setup(hamiltonian, options), Start(reference=run)


def _fitting_set(settings: Settings) -> str | None:
    """A crystal is always density-fitted, in one set for the mean field and the correlation."""
    fit = settings.get("density_fit", True)
    names = {name for name in (settings.get("auxbasis"), fit) if isinstance(name, str)}
    if fit is False or "exact" in names or len(names) > 1:
        raise InputError("a crystal is always density-fitted, in one set that auxbasis may name")
    return min(names, default=None)
