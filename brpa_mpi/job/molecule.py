"""A job's molecule: its PySCF objects, and the SCF that gives the reference orbitals."""

from functools import partial
from typing import Any

from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.job.keys import Settings
from brpa_mpi.job.planning import memory_for_rank
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian, fixed_basis
from brpa_mpi.molecules.mean_field import density_fitted
from brpa_mpi.molecules.mole import build_mean_field, build_mole, check_library_name, require_pyscf
from brpa_mpi.molecules.reference import run_reference
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup, spin_count

_OPTIONAL_SHARE = 1 / 3  # of a rank's memory, for what the SCF keeps merely to save time


def molecule(atoms: Atoms, settings: Settings, options: Options, team: Team) -> tuple[Setup, Start]:
    """Collective. The SCF itself waits until the driver asks for orbitals."""
    require_pyscf("a molecule")
    fit = settings.get("density_fit", False)
    for key in ("basis", "auxbasis", "ecp", "density_fit"):
        check_library_name(key, str(settings.get(key)))
    name, ecp = settings["basis"], settings.get("ecp")
    mol = build_mole(atoms, name, ecp, settings.get("charge", 0), settings.get("spin"))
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
    hamiltonian = MolecularHamiltonian(mf, basis, mol.nelec, auxbasis, options.tol, keep, team)
    hamiltonian.implied = tuple(set(mol.ecp.values()) - {name, ecp})

    reference = partial(run_reference, hamiltonian, bool(options.unrestricted))
    return Setup(hamiltonian, options), Start(reference=reference)
