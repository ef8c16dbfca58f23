"""Reference orbitals from a PySCF mean-field object."""

import logging
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.result import Orbitals


def check_kind(mf: Any) -> None:
    """Refuse the objects for which the theory here is not defined."""
    from pyscf import scf

    name = type(mf).__name__
    if hasattr(getattr(mf, "mol", None), "lattice_vectors"):
        raise InputError(f"{name} is periodic; only molecules are supported")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(
            f"{name} is not supported: mf must be an RHF, UHF, ROHF, RKS or UKS object "
            "(GHF and relativistic spinors mix the spins)"
        )
    if isinstance(mf, scf.rohf.ROHF) and isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError("ROKS is not supported: its levels are not defined for each spin; use UKS")
    if hasattr(mf, "with_solvent"):
        raise InputError("solvent models are not supported")


def occupations(mf: Any) -> Array:
    """filled[spin, p], with one spin for a closed shell."""
    from pyscf import scf

    if mf.mo_coeff is None or mf.mo_occ is None or mf.mo_energy is None:
        raise InputError("mf has no orbitals yet; call mf.run() first")
    if np.iscomplexobj(mf.mo_coeff[0]):
        raise InputError("mf has complex orbitals; only real ones are supported")
    numbers = np.array(mf.mo_occ, dtype=float)
    if numbers.ndim == 1:
        by_spin = [numbers.clip(max=1), (numbers - 1).clip(min=0)]
        open_shell = isinstance(mf, scf.rohf.ROHF) and not (by_spin[0] == by_spin[1]).all()
        numbers = np.array(by_spin if open_shell else [numbers / 2])
    if (np.minimum(np.abs(numbers), np.abs(numbers - 1)) > 1e-8).any():
        raise InputError(
            "mf has fractional occupations, but the theory needs one determinant; "
            "turn smearing off, or use an unrestricted reference"
        )
    return numbers > 0.5


def reference_orbitals(
    mf: Any, hamiltonian: MolecularHamiltonian, log: logging.Logger
) -> tuple[Orbitals, float | None]:
    """The orbitals in the Hamiltonian's basis, occupied first, and e_hf where mf knows it."""
    from pyscf import scf

    filled = occupations(mf)
    spins, size = filled.shape
    projector = hamiltonian.basis.T @ mf.get_ovlp()
    coeff = np.broadcast_to(projector @ np.array(mf.mo_coeff), (spins, hamiltonian.size, size))
    if np.abs(coeff.mT @ coeff - np.eye(size)).max() > 1e-6:
        raise InputError("mf.mo_coeff is not orthonormal, or its two spins span different spaces")
    order = np.argsort(~filled, axis=1, kind="stable")
    energy = np.take_along_axis(np.broadcast_to(mf.mo_energy, filled.shape), order, axis=1)
    orbitals = Orbitals(energy, np.take_along_axis(coeff, order[:, None], axis=2))
    if isinstance(mf, scf.rohf.ROHF) and spins == 2:
        orbitals = _semicanonical(orbitals, hamiltonian)
    if isinstance(mf, scf.hf.KohnShamDFT):
        e_hf = hamiltonian.fitted_energy(mf.make_rdm1())
        if e_hf is not None:
            log.info("    e_hf is density-fitted in the same auxiliary basis, as in PySCF's RPA")
        return orbitals, e_hf
    return orbitals, float(mf.e_tot) if mf.converged and not getattr(mf, "disp", None) else None


def _semicanonical(orbitals: Orbitals, hamiltonian: MolecularHamiltonian) -> Orbitals:
    """Diagonalise each spin's Fock matrix among its occupied, and among its empty orbitals."""
    focks = hamiltonian.fock(list(orbitals.densities(hamiltonian.nelec)))
    for energy, coeff, fock, count in zip(*orbitals, focks, hamiltonian.nelec, strict=True):
        for block in (slice(count), slice(count, None)):
            energy[block], rotation = np.linalg.eigh(coeff[:, block].T @ fock @ coeff[:, block])
            coeff[:, block] = coeff[:, block] @ rotation
    return orbitals


def has_own_integrals(mf: Any) -> bool:
    """Whether mf._eri was set by the user, rather than cached from the molecule."""
    mol = mf.mol
    if mf._eri is None:
        return False
    if mol.nbas == 0 or mol.nao != len(mf.get_ovlp()):
        return True
    ends = [
        mol.intor("int2e", shls_slice=(shell, shell + 1) * 4).flat[place]
        for shell, place in ((0, 0), (mol.nbas - 1, -1))
    ]
    return not np.allclose(np.ravel(mf._eri)[[0, -1]], ends, rtol=1e-10, atol=0)
