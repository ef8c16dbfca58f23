"""A job's molecule: its PySCF objects, and the SCF that gives the reference orbitals."""

from dataclasses import replace
from functools import partial
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.job.charge_and_spin import molecular_state
from brpa_mpi.job.keys import Settings
from brpa_mpi.job.planning import memory_for_rank
from brpa_mpi.molecules.bases import check_library_name, names_in
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian, fixed_basis
from brpa_mpi.molecules.mean_field import density_fitted
from brpa_mpi.molecules.molden import check_molden, write_molden
from brpa_mpi.molecules.mole import build_mean_field, build_mole, core_orbitals, require_pyscf
from brpa_mpi.molecules.reference import run_reference
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Result
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem
from brpa_mpi.scf.setup import Setup, spin_count

_OPTIONAL_SHARE = 1 / 3  # of a rank's memory, for what the SCF keeps merely to save time


def check_names(settings: Settings, purpose: str) -> None:
    require_pyscf(purpose)
    for key in ("basis", "auxbasis", "ecp", "pseudo", "density_fit"):
        for name in names_in(settings[key] if key == "basis" else str(settings.get(key))):
            check_library_name(key, name)


def mole_of(atoms: Atoms, settings: Settings) -> Any:
    """PySCF's Mole. Not collective."""
    check_names(settings, "a molecule")
    state, cartesian = molecular_state(atoms, settings), settings.get("cartesian", False)
    return build_mole(
        atoms, settings["basis"], settings.get("ecp"), state.charge, state.spin, cartesian
    )


def molecule(atoms: Atoms, settings: Settings, options: Options, team: Team) -> tuple[Setup, Start]:
    """Collective. The SCF itself waits until the driver asks for orbitals."""
    mol, fit = mole_of(atoms, settings), settings.get("density_fit", False)
    if "molden" in settings:
        team.on_root(lambda: _claim_molden(mol, settings))
    if settings.get("frozen") == "core":
        options = replace(options, frozen=core_orbitals(mol))
    spins = spin_count(mol.nelec, False, options.unrestricted)
    mf = build_mean_field(mol, settings.get("reference", "hf"), spins)
    mf.max_memory = _OPTIONAL_SHARE * memory_for_rank(team, settings.get("max_memory")) / 1e6
    if fit:
        mf = density_fitted(mf, None if fit is True else fit)

    def orthonormal_basis() -> Any:
        overlap = mf.get_ovlp()
        return fixed_basis(mf.check_linear_dependency(overlap), overlap)

    basis, keep = team.on_root(orthonormal_basis), METHODS[options.method].self_energy != "none"
    auxbasis = settings.get("auxbasis")
    hamiltonian = MolecularHamiltonian(
        mf, basis, mol.nelec, auxbasis, options.tol, keep, team, options.singles
    )
    hamiltonian.implied = tuple(
        set(mol.ecp.values()) - {*names_in(settings["basis"]), settings.get("ecp")}
    )

    reference = partial(run_reference, hamiltonian, bool(options.unrestricted))
    return Setup(hamiltonian, options), Start(reference=reference)


def _claim_molden(mol: Any, settings: Settings) -> None:
    from brpa_mpi.store.output import check_writable

    path = settings["molden"]
    check_molden(mol)
    check_writable(path)
    if path.resolve() in (
        settings[key].resolve() for key in ("input", "output") if key in settings
    ):
        raise InputError(f"the Molden file {path} is the input or the output of this job")


def save_molden(problem: Problem, result: Result) -> None:
    """Call it on one rank."""
    from brpa_mpi.store.output import write_text

    hamiltonian = problem.setup.hamiltonian
    assert isinstance(hamiltonian, MolecularHamiltonian)
    write = partial(write_molden, mol=hamiltonian.mol, basis=hamiltonian.basis, result=result)
    write_text(problem.settings["molden"], write)
