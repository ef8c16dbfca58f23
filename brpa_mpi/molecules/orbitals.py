"""Reference orbitals from a PySCF mean-field object."""

import logging
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.molecules.mean_field import fits_exchange_badly, is_replaced, occupations
from brpa_mpi.result import Orbitals

# Hartree. An SCF that met PySCF's default thresholds leaves its levels ten times closer than this.
_STALE_LEVELS = 1e-4


def orbitals_of(mf: Any, basis: Array) -> Orbitals:
    """The orbitals and levels that `mf` holds, occupied first, in the orthonormal `basis`."""
    filled = occupations(mf)
    spins, size = filled.shape
    coeff = basis.T @ mf.get_ovlp() @ np.array(mf.mo_coeff)
    coeff = np.broadcast_to(coeff, (spins, basis.shape[1], size))
    if np.abs(coeff.mT @ coeff - np.eye(size)).max() > 1e-6:
        raise InputError("mf.mo_coeff is not orthonormal, or its two spins span different spaces")
    order = np.argsort(~filled, axis=1, kind="stable")
    energy = np.take_along_axis(np.broadcast_to(mf.mo_energy, filled.shape), order, axis=1)
    return Orbitals(energy, np.take_along_axis(coeff, order[:, None], axis=2))


def checked_reference(
    mf: Any, basis: Array, freezes: bool, log: logging.Logger
) -> tuple[Orbitals, float | None]:
    """Canonical orbitals for the determinant of `mf`, and e_hf if it is a Hartree-Fock object.

    Users rotate mo_coeff and leave mo_energy behind, so both are held against mf's Fock matrix.
    """
    from pyscf import scf

    orbitals, counts = orbitals_of(mf, basis), occupations(mf).sum(axis=1)
    spins, core, density = len(counts), mf.get_hcore(), mf.make_rdm1()
    knows_e_hf = not (isinstance(mf, scf.hf.KohnShamDFT) or fits_exchange_badly(mf))
    is_rohf = isinstance(mf, scf.rohf.ROHF) and spins == 2
    if not is_rohf and _is_as_solved(mf, core, density):
        energy = mf.energy_nuc() + mf.scf_summary["e1"] + mf.scf_summary["e2"]
        return orbitals, float(energy) if knows_e_hf else None
    potential = _potential(mf, core, density)
    focks = np.array(basis.T @ (core + potential) @ basis, ndmin=3)[:spins]
    if is_rohf:
        orbitals = semicanonical(orbitals, focks, counts)
    elif (miss := _departure(orbitals, focks, counts)) > _STALE_LEVELS:
        stale = f"mf.mo_coeff and mf.mo_energy miss mf's Fock matrix by {miss:.0e}"
        if freezes and mf.converged and sum(mf.mol.nelec) > 1:
            raise InputError(f"{stale}, so frozen is ambiguous; pass the canonical orbitals")
        log.warning("    %s; using the canonical orbitals of the same determinant", stale)
        orbitals = semicanonical(orbitals, focks, counts)
    energy = mf.energy_nuc() + np.sum(density * (core + potential / 2))
    return orbitals, float(energy) if knows_e_hf else None


def _potential(mf: Any, core: Array, density: Array) -> Array:
    """The mean field of `density`, once it is clear that no term would be lost from e_hf."""
    from pyscf import scf

    potential = mf.get_veff(mf.mol, density)
    if is_replaced(mf, "get_fock") and not isinstance(mf, scf.rohf.ROHF):
        fock = mf.get_fock(core, mf.get_ovlp(), potential, density)
        _require_equal("get_fock", fock, core + potential)
    if not isinstance(mf, scf.hf.KohnShamDFT):
        if is_replaced(mf, "get_veff"):
            coulomb, exchange = mf.get_jk(mf.mol, density)
            plain = coulomb - exchange / 2 if density.ndim == 2 else coulomb.sum(axis=0) - exchange
            _require_equal("get_veff", potential, plain)
        if is_replaced(mf, "energy_elec"):
            energy = mf.energy_elec(density, core, potential)[0]
            _require_equal("energy_elec", energy, np.sum(density * (core + potential / 2)))
    return np.asarray(potential)


def _is_as_solved(mf: Any, core: Array, density: Array) -> bool:
    """Whether mf holds its SCF's solution, for the same Hamiltonian.

    That spares a Fock matrix, which can take longer than the whole correlation.
    """
    return holds_stored_solution(mf) and abs(mf.scf_summary["e1"] - np.sum(density * core)) < 1e-9


def holds_stored_solution(mf: Any) -> bool:
    """Whether mf still holds what its converged SCF wrote to the chkfile."""
    from pyscf import scf

    summary, methods = mf.scf_summary, ("get_fock", "get_veff", "energy_elec")
    if not (mf.converged and mf.chkfile and {"e1", "e2"} <= set(summary)):
        return False
    if np.any(mf.level_shift) or mf.mol.nelectron < 2 or any(is_replaced(mf, x) for x in methods):
        return False
    try:
        stored = scf.chkfile.load(mf.chkfile, "scf") or {}
    except OSError:
        return False
    names = "mo_coeff", "mo_energy", "mo_occ"
    return all(np.array_equal(stored.get(name, ()), getattr(mf, name)) for name in names)


def _require_equal(method: str, found: Any, expected: Any) -> None:
    if not np.allclose(found, expected, rtol=0, atol=1e-8):
        raise InputError(
            f"mf.{method} adds a term that the correlated Hamiltonian would lack; "
            "put a one-electron term in mf.get_hcore, and a constant in mf.energy_nuc"
        )


def _departure(orbitals: Orbitals, focks: Array, counts: Array) -> float:
    """The largest element of Fock matrix less levels, among occupied or among empty orbitals."""
    rest = orbitals.coeff.mT @ focks @ orbitals.coeff
    rest -= orbitals.energy[:, None] * np.eye(rest.shape[-1])
    filled = np.arange(rest.shape[-1]) < counts[:, None]
    return float(np.abs(rest[filled[:, None] == filled[:, :, None]]).max())


def semicanonical(orbitals: Orbitals, focks: Array, counts: Array) -> Orbitals:
    """Diagonalise each spin's Fock matrix among its occupied, and among its empty orbitals."""
    for energy, coeff, fock, count in zip(*orbitals, focks, counts, strict=True):
        for block in (slice(count), slice(count, None)):
            energy[block], rotation = np.linalg.eigh(coeff[:, block].T @ fock @ coeff[:, block])
            coeff[:, block] = coeff[:, block] @ rotation
    return orbitals
