"""Reference orbitals from a periodic mean-field object."""

from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.errors import InputError, NoGapError
from brpa_mpi.hamiltonian.periodic import METAL_ADVICE
from brpa_mpi.molecules.crystals.hamiltonian import FittedCrystal
from brpa_mpi.molecules.crystals.mean_field import by_spin_and_k, filled_bands
from brpa_mpi.molecules.fitting_sets import is_coulomb_only
from brpa_mpi.molecules.mean_field import is_replaced
from brpa_mpi.molecules.orbitals import holds_stored_solution
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Orbitals

# In an element of the density matrix. An SCF at PySCF's default thresholds stays far below it.
_OTHER_STATE = 3e-3


def spans_of(mf: Any) -> list[Array]:
    """The orbitals of each k, without the zero columns that stand for linear dependence."""
    return [coeff[:, coeff.any(axis=0)] for coeff in by_spin_and_k(mf, mf.mo_coeff, 2)[0]]


def is_as_solved(mf: Any) -> bool:
    """Whether its levels and its one-electron energy can be trusted, which spares a Fock matrix."""
    return holds_stored_solution(mf) and not is_replaced(mf, "get_hcore")


def band_orbitals(hamiltonian: FittedCrystal, mf: Any, as_solved: bool) -> Orbitals:
    """Canonical orbitals of the determinant of `mf`, with conjugate ones at k and -k. Rank 0."""
    mesh, basis, (filled, counts) = hamiltonian.mesh, hamiltonian.basis, filled_bands(mf)
    coeff = adjoint(basis) @ hamiltonian.overlap @ by_spin_and_k(mf, mf.mo_coeff, 2)
    density, unit = coeff * filled[:, :, None] @ adjoint(coeff), np.eye(hamiltonian.size)
    if np.abs(coeff @ adjoint(coeff) + hamiltonian.padding - unit).max() > 1e-5:
        raise InputError("mf.mo_coeff is not orthonormal, or its two spins span different spaces")
    if np.abs(mesh.symmetrised(density) - density).max() > _OTHER_STATE:
        raise NoGapError(
            "the mean field breaks time reversal: its orbitals at k and -k differ, as when a "
            f"degenerate Fermi level is filled unevenly. {METAL_ADVICE}. Try another mesh"
        )
    if as_solved:
        levels = by_spin_and_k(mf, mf.mo_energy, 1) * coeff.any(axis=-2)
        focks = coeff * levels[:, :, None] @ adjoint(coeff)
    else:
        whole = adjoint(basis) @ by_spin_and_k(mf, mf.get_fock(dm=mf.make_rdm1()), 2) @ basis
        focks = density @ whole @ density + (unit - density) @ whole @ (unit - density)
    highest = np.linalg.eigvalsh(focks).max() + 1
    orbitals = Orbitals(*np.linalg.eigh(mesh.symmetrised(focks) + highest * hamiltonian.padding))
    if np.abs(orbitals.densities(counts) - density).max() > _OTHER_STATE:
        raise NoGapError(f"no gap: some filled levels of mf lie above empty ones. {METAL_ADVICE}")
    return orbitals


def crystal_reference(
    hamiltonian: FittedCrystal, runtime: Runtime, as_solved: bool
) -> tuple[Orbitals, float | None]:
    """The orbitals of the Hamiltonian's mf, and e_hf if that needs no core matrix. Collective."""
    mf, team = hamiltonian.mf, runtime.team
    orbitals = team.on_root(lambda: band_orbitals(hamiltonian, mf, as_solved))
    return orbitals, team.on_root(lambda: _solved_energy(hamiltonian) if as_solved else None)


def _solved_energy(hamiltonian: FittedCrystal) -> float | None:
    """The Hartree-Fock energy, if that is what mf has minimised, in a set that fits K."""
    from pyscf.scf.hf import KohnShamDFT

    mf = hamiltonian.mf
    if isinstance(mf, KohnShamDFT) or is_coulomb_only(mf.with_df.auxbasis):
        return None
    # The summary is of the last density that mf was asked about, and e_tot may hold a dispersion.
    energy = hamiltonian.e0 + float(np.real(mf.scf_summary["e1"] + mf.scf_summary["e2"]))
    return energy if abs(energy - mf.e_tot) < 1e-10 else None
