"""A job's molecule: its PySCF objects, and the SCF that gives the reference orbitals."""

from typing import Any

from brpa_mpi.formats.atoms import Atoms
from brpa_mpi.job.keys import Settings
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian, fixed_basis
from brpa_mpi.molecules.mole import build_mean_field, build_mole, check_library_name, require_pyscf
from brpa_mpi.molecules.orbitals import orbitals_of
from brpa_mpi.molecules.scf import converge
from brpa_mpi.parallel.resources import node_memory
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup, spin_count


def molecule(atoms: Atoms, settings: Settings, options: Options, team: Team) -> tuple[Setup, Start]:
    """Collective. The SCF itself waits until the driver asks for orbitals."""
    require_pyscf("a molecule")
    for key in ("basis", "auxbasis", "ecp"):
        check_library_name(key, settings.get(key, "none"))
    name, ecp = settings["basis"], settings.get("ecp")
    mol = build_mole(atoms, name, ecp, settings.get("charge", 0), settings.get("spin"))
    spins = spin_count(mol.nelec, False, options.unrestricted)
    mf = build_mean_field(mol, settings.get("reference", "hf"), spins)
    # PySCF keeps all its integrals if they fit in this many MB.
    limit = settings.get("max_memory") or min(team.gather(node_memory()[0]))
    mf.max_memory = min(mf.max_memory, limit / 3e6)

    def orthonormal_basis() -> Any:
        overlap = mf.get_ovlp()
        return fixed_basis(mf.check_linear_dependency(overlap), overlap)

    basis, keep = team.on_root(orthonormal_basis), METHODS[options.method].self_energy != "none"
    auxbasis = settings.get("auxbasis")
    hamiltonian = MolecularHamiltonian(mf, basis, mol.nelec, auxbasis, options.tol, keep, team)
    hamiltonian.implied = tuple(set(mol.ecp.values()) - {name, ecp})

    def converged(runtime: Runtime, guess: Orbitals | None) -> tuple[Orbitals, float | None]:
        density = None
        if guess is not None:
            density = basis @ guess.densities(mol.nelec) @ basis.T
            density = density if spins == 2 else 2 * density[0]
        converge(mf, density, options.tol, bool(options.unrestricted), runtime)
        return orbitals_of(mf, basis), None if hasattr(mf, "xc") else float(mf.e_tot)

    def reference(runtime: Runtime, guess: Orbitals | None, _: Any) -> Any:
        orbitals, e_hf = team.on_root(lambda: converged(runtime, guess), shared=True)
        return orbitals, hamiltonian.kohn_sham_e_hf(runtime, orbitals) if e_hf is None else e_hf

    return Setup(hamiltonian, options), Start(reference=reference)
