"""From a job's atoms to PySCF's cell and its mean field, and the run of that SCF on rank 0."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.errors import ConvergenceError, InputError, Interrupted, NoGapError
from brpa_mpi.formats.atoms import GHOST, Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.hamiltonian.periodic import METAL_ADVICE
from brpa_mpi.molecules.bases import Basis
from brpa_mpi.molecules.crew import Crew
from brpa_mpi.molecules.crystals.hamiltonian import FittedCrystal
from brpa_mpi.molecules.crystals.mean_field import filled_bands, is_unrestricted
from brpa_mpi.molecules.crystals.orbitals import band_orbitals, crystal_reference
from brpa_mpi.molecules.fitting_sets import auxiliary_molecule, is_coulomb_only
from brpa_mpi.molecules.mole import MOST_SCF_CYCLES, basis_arguments, basis_names, with_functional
from brpa_mpi.molecules.pseudopotentials import library_entry, plain_name
from brpa_mpi.molecules.reference import Journal, scf_thresholds
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Orbitals


def build_cell(atoms: Atoms, basis: Basis, pseudo: str | None, ecp: str | None) -> Any:
    from pyscf.pbc import gto

    names = basis_names(atoms, basis)
    if pseudo and ecp:
        raise InputError("give either pseudo or ecp, not both")
    if not pseudo and (soft := [x for x in names.values() if plain_name(x).startswith("gth")]):
        raise InputError(f"basis {soft[0]!r} needs a pseudopotential, such as --pseudo gth-pade")
    for symbol in names if pseudo else ():
        if not symbol.startswith(GHOST) and not library_entry(gto.pseudo.load, str(pseudo), symbol):
            raise InputError(f"PySCF has no pseudo {pseudo!r} for {symbol}")
    assert atoms.cell is not None
    arguments = basis_arguments(atoms, basis, ecp, with_ecp=not pseudo)
    return gto.M(**arguments, a=atoms.cell, pseudo=pseudo, dimension=atoms.periodic_axes)


def cell_electrons(cell: Any, spin: int | None) -> tuple[int, int]:
    total = int(cell.atom_charges().sum())
    if total % 2 and spin is None:
        raise InputError(
            f"the cell holds an odd number of electrons ({total}), so a band is half filled and "
            f"the crystal is a metal. {METAL_ADVICE}. Take a larger cell, or give --spin"
        )
    return electron_counts(total, spin)


def build_periodic_mean_field(
    cell: Any, mesh: Mesh, reference: str, nelec: tuple[int, int], spins: int, auxbasis: str | None
) -> Any:
    """PySCF's density-fitted SCF object for "hf" or a functional, not yet run."""
    from pyscf.pbc import df, dft, scf

    if is_coulomb_only(auxbasis):
        raise InputError(f"auxbasis {auxbasis!r} was made for J alone, but must fit K too")
    if reference == "rohf":
        raise InputError("a crystal takes the reference hf or a functional, not rohf")
    points = cell.get_abs_kpts(mesh.points)
    if reference == "hf":
        mf = (scf.KUHF if spins == 2 else scf.KRHF)(cell, points)
    else:
        mf = with_functional((dft.KUKS if spins == 2 else dft.KRKS)(cell, points), reference)
    auxiliary_molecule(cell, auxbasis, correlation=True)  # refuses a set that the library lacks
    mf = mf.density_fit(with_df=df.GDF(cell, points).set(auxbasis=auxbasis))
    mf.with_df._j_only = False
    if spins == 2:
        mf.nelec = tuple(len(mesh) * count for count in nelec)
    mf.chkfile, mf.max_cycle = None, MOST_SCF_CYCLES
    return mf


def run_periodic_reference(
    hamiltonian: FittedCrystal,
    tol: float,
    moments: Array | None,
    runtime: Runtime,
    guess: Orbitals | None,
    save: Callable[[Orbitals], None],
) -> tuple[Orbitals, float | None]:
    """The converged orbitals of the Hamiltonian's mf, and e_hf if it is known. Collective."""
    mf, basis = hamiltonian.mf, hamiltonian.basis
    thresholds = scf_thresholds(tol, sum(hamiltonian.nelec))
    mf.conv_tol, mf.conv_tol_grad = thresholds.energy, thresholds.gradient * math.sqrt(len(basis))
    with Crew(runtime.team) as crew:
        keep = crew.enlist(save)

        def save_if_gapped(state: Any) -> None:
            try:
                keep(band_orbitals(hamiltonian, state, as_solved=True))
            except NoGapError:  # an early cycle may fill the bands unevenly
                runtime.log.info("    these orbitals have no gap yet, and are not saved")

        journal = Journal(runtime, save_if_gapped, crew.enlist(runtime.poll))

        def solve() -> None:
            runtime.log.info("    PySCF computes the integrals and the SCF, on rank 0")
            core = mf.get_hcore()
            mf.get_hcore, mf.callback = lambda *_, **__: core, journal.record
            density = _magnetic_guess(mf, moments)
            if guess is not None:
                density = basis @ guess.densities(hamiltonian.nelec) @ adjoint(basis)
                density = density if is_unrestricted(mf) else 2 * density[0]
            try:
                mf.kernel(density)
            except Interrupted:
                journal.save()
                raise
            filled_bands(mf)  # a metal is the likelier cause of a failure
            if not mf.converged:
                raise ConvergenceError(
                    "the reference SCF did not converge. Try another reference or mesh, or "
                    "converge it in PySCF and use brpa_mpi.pyscf"
                )

        crew.lead(solve)
    return crystal_reference(hamiltonian, runtime, as_solved=True)


def _magnetic_guess(mf: Any, moments: Array | None) -> Array | None:
    """PySCF's guess, with each atom's block divided between the spins by its moment."""
    if moments is None or not is_unrestricted(mf):
        return None
    cell, total = mf.mol, np.sum(mf.get_init_guess(), axis=0)
    shares = moments / cell.atom_charges().clip(min=1)
    by_function = np.repeat(shares.clip(-1, 1), np.diff(cell.aoslice_by_atom()[:, 2:]).ravel())
    polarised = total * np.add.outer(by_function, by_function) / 2
    return np.array([total + polarised, total - polarised]) / 2
