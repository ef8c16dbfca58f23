"""BCCD and FCI for small Hamiltonians, solved by PySCF on rank 0."""

import math

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import ConvergenceError, InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.molecules.mole import require_pyscf
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals

MOST_ORBITALS = 40
MOST_DETERMINANTS = 1_000_000  # half filling on 12 sites


def check_feasible(method: str, hamiltonian: Hamiltonian, freezes: bool) -> None:
    size = hamiltonian.size
    determinants = math.prod(math.comb(size, count) for count in hamiltonian.nelec)
    if size > MOST_ORBITALS:
        raise InputError(f"{method} serves up to {MOST_ORBITALS} orbitals, not {size}")
    if method == "fci" and determinants > MOST_DETERMINANTS:
        raise InputError(
            f"fci serves up to {MOST_DETERMINANTS:,} determinants (12 sites at half filling), "
            f"not {determinants:,}"
        )
    if freezes or hamiltonian.spin_dependent:
        raise InputError(f"{method} takes neither frozen orbitals nor spin-blocked integrals")
    require_pyscf(method)


def external_energy(method: str, hamiltonian: Hamiltonian, start: Orbitals, tol: float) -> float:
    """The total energy. Integrals go to PySCF in the first spin's orbitals, scaled to order 1."""
    basis = start.coeff[0]
    unit = float(np.ptp(start.energy)) or 1.0
    zero = float(start.energy.mean())
    h = (basis.T @ hamiltonian.core(0) @ basis - zero * np.eye(len(basis))) / unit
    vertex = hamiltonian.vertex(Team(), 0, basis, basis)
    eri = np.tensordot(hamiltonian.kernel.apply_right(vertex), vertex, axes=(2, 2)) / unit
    if method == "fci":
        energy = _fci(h, eri, hamiltonian.nelec, tol / unit)
    else:
        energy = _bccd(h, eri, hamiltonian.nelec, basis.T @ start.coeff, tol / unit)
    return hamiltonian.e0 + unit * energy + zero * sum(hamiltonian.nelec)


def _fci(h: Array, eri: Array, nelec: tuple[int, int], tol: float) -> float:
    from pyscf import fci

    solver = fci.direct_spin1.FCI()
    solver.verbose, solver.max_cycle, solver.max_space = 0, 1000, 24
    solver.conv_tol, solver.lindep = max(1e-3 * tol, 1e-14), 1e-18
    # The ground state need not share the symmetry of the HF determinant.
    start = np.random.default_rng(0).normal(size=[math.comb(len(h), count) for count in nelec])
    start *= 0.3 / np.linalg.norm(start)
    start[0, 0] += 1
    small = start.size <= solver.pspace_size  # then it is diagonalised outright
    energy, _ = solver.kernel(h, eri, len(h), nelec, ci0=None if small else start.ravel())
    if not solver.converged:
        raise ConvergenceError("PySCF's FCI solver did not converge; try a looser tol")
    return float(energy)


def _bccd(h: Array, eri: Array, nelec: tuple[int, int], orbitals: Array, tol: float) -> float:
    from pyscf import ao2mo, cc, gto, scf
    from pyscf.cc.bccd import bccd_kernel_

    size = len(h)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin, mol.incore_anyway = sum(nelec), nelec[0] - nelec[1], True
    mol.nao = size
    filled = np.array([np.arange(size) < count for count in nelec], dtype=float)
    restricted = len(orbitals) == 1
    mf = scf.hf.RHF(mol) if restricted else scf.uhf.UHF(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: h, lambda *_: np.eye(size)
    mf._eri = ao2mo.restore(8, eri, size)
    mf.mo_coeff, mf.mo_occ = (orbitals[0], 2 * filled[0]) if restricted else (orbitals, filled)
    mf.e_tot = mf.energy_tot()
    if sum(nelec) < 2 or sum(nelec) > 2 * size - 2:  # no double excitation exists
        return float(mf.e_tot)
    solver = cc.CCSD(mf)
    solver.conv_tol, solver.conv_tol_normt, solver.max_cycle = 0.01 * tol, 0.1 * tol, 400
    solver.incore_complete, solver.async_io = True, False
    failure = ConvergenceError("PySCF's BCCD did not converge; try unrestricted, or a looser tol")
    iterate = solver.kernel

    def converge(**amplitudes: Array) -> None:
        """PySCF would go on from amplitudes that did not converge, for minutes."""
        try:
            with np.errstate(all="ignore"):
                iterate(**amplitudes)
        except (np.linalg.LinAlgError, ValueError):  # its DIIS, once they overflow
            raise failure from None
        if not solver.converged:
            raise failure

    solver.kernel = converge
    converge()
    bccd_kernel_(solver, conv_tol_normu=tol, max_cycle=60, canonicalization=False, verbose=0)
    if not np.linalg.norm(np.concatenate([np.ravel(t1) for t1 in solver.t1])) < tol:
        raise failure
    return float(solver.e_tot)
