"""A molecule's Hamiltonian through PySCF.

The mean field comes from the user's own SCF object, exact or fitted as that is. The correlation
uses three-index integrals: density-fitted ones, or a factorisation of the exact ones.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.factorised import decompose, integral_threshold, transform, unpack
from brpa_mpi.hamiltonian.kernels import DiagonalKernel
from brpa_mpi.molecules.coulomb_exchange import SCF_CYCLES, CoulombExchange
from brpa_mpi.molecules.fitted_pairs import FittedPairs, fitted_pairs_bytes
from brpa_mpi.molecules.fitting_sets import auxiliary_molecule
from brpa_mpi.molecules.mean_field import fits_in_ri_set
from brpa_mpi.molecules.potentials import grid_bytes, grid_flops
from brpa_mpi.molecules.pseudopotentials import describe_ecp
from brpa_mpi.molecules.vertex import (
    fitted_vertex,
    stored_vertex,
    stored_vertex_flops,
    vertex_bytes,
    vertex_flops,
)
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals

MOST_EXACT_ORBITALS = 200  # the matrix of all integrals is then 3.2 GB
_SAME_DENSITY = 1e-13  # in each element: only rounding tells two such densities apart
_PYSCF_BYTES = 60e6  # its modules and libraries
_FLOPS_OF_A_CYCLE = 60.0  # times N^3: PySCF's diagonalisation, DIIS and gradient


def fixed_basis(orbitals: Array, overlap: Array) -> Array:
    """An orthonormal basis of the span of `orbitals` that does not depend on which they are.

    A checkpoint then means the same in a later run, whose degenerate orbitals differ.
    """
    seed = np.random.RandomState(0).standard_normal(orbitals.shape)
    rotation, triangle = np.linalg.qr(adjoint(orbitals) @ overlap @ seed)
    return orbitals @ (rotation * np.sign(triangle.diagonal().real))


class MolecularHamiltonian(Hamiltonian):
    """Made collectively. `basis[ao, p]` is orthonormal, and the same on every rank.

    With `keep`, the three-index integrals stay in memory for a self-consistent method. With
    `singles`, the reference's Fock matrix is built while the SCF's integrals are at hand.
    PySCF caches integrals on `mf`, so a user's object must be passed as a working copy.
    """

    # What the settings of a job leave unsaid, and its stored identity must add: an ECP that the
    # library files under another name than the basis. Files without it hold all-electron energies.
    implied: tuple[str, ...] = ()

    def __init__(
        self,
        mf: Any,
        basis: Array,
        nelec: Sequence[int],
        auxbasis: Any,
        tol: float,
        keep: bool,
        team: Team,
        singles: bool = False,
    ) -> None:
        super().__init__(basis.shape[1], nelec, team.on_root(lambda: float(mf.energy_nuc())))
        self.basis, self.mol, self._mf, self._keep = basis, mf.mol, mf, keep
        self._singles = singles
        self._reference: tuple[Array, Array] | None = None  # densities, and their Fock matrices
        self.coulomb_exchange = CoulombExchange(mf, tol, keep, team)
        self._core = team.on_root(lambda: basis.T @ mf.get_hcore() @ basis, shared=True)
        self._factor: Array | None = None  # [p, q, P], of exact integrals
        self._kept: FittedPairs | None = None
        self._auxmol = None
        self._fits_mean_field = team.broadcast(getattr(mf, "with_df", None) is not None)
        if singles and team.broadcast(fits_in_ri_set(mf)):
            raise InputError(
                "the singles need a Fock matrix that is exact or fitted in a JK set, but this SCF "
                "is fitted in an RI set. Leave the name of the fitting set out"
            )
        if isinstance(auxbasis, str) and auxbasis.lower() == "exact":
            threshold = integral_threshold(tol, sum(self.nelec))
            self._factor, signs = team.on_root(lambda: self._exact(threshold), shared=True)
            self.auxbasis = f"exact, factorised to {threshold:.0e}"
        else:
            self._auxmol, self.auxbasis = auxiliary_molecule(mf.mol, auxbasis, correlation=True)
            signs = np.ones(self._auxmol.nao)
        self.kernel = DiagonalKernel(signs)

    def _exact(self, threshold: float) -> tuple[Array, Array]:
        from pyscf import ao2mo

        if self.size > MOST_EXACT_ORBITALS:
            raise InputError(
                f"auxbasis 'exact' serves up to {MOST_EXACT_ORBITALS} orbitals, not {self.size}; "
                "use an RI basis"
            )
        eri = self._mf.mol.intor("int2e", aosym="s8") if self._mf._eri is None else self._mf._eri
        packed = ao2mo.full(ao2mo.restore(8, eri, len(self.basis)), self.basis)
        rows, signs = decompose(ao2mo.restore(4, packed, self.size), threshold)
        return np.ascontiguousarray(unpack(rows, self.size).transpose(1, 2, 0)), signs

    def core(self, spin: int) -> Array:
        return self._core

    def fock(self, densities: Sequence[Array]) -> list[Array]:
        matrices = self._mf.get_jk(self._mf.mol, self.basis @ np.array(densities) @ self.basis.T)
        return list(self._fock_from(*matrices))

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        return rows.part(self._whole_fock(Runtime(rows.team), rows.whole(densities)))

    def _whole_fock(self, runtime: Runtime, densities: Array) -> Array:
        known = self._reference
        if known and runtime.team.broadcast(np.abs(known[0] - densities).max() < _SAME_DENSITY):
            return known[1]
        in_ao_basis = self.basis @ densities @ self.basis.T
        return self._fock_from(*self.coulomb_exchange.accurate(runtime, in_ao_basis))

    def reference_fock(self, runtime: Runtime, orbitals: Orbitals) -> Array:
        """The whole f0 of the reference determinant, which is built once. Collective."""
        densities = orbitals.densities(self.nelec)
        self._reference = densities, self._whole_fock(runtime, densities)
        return self._reference[1]

    def finish_reference(self, runtime: Runtime, orbitals: Orbitals, e_hf: float | None) -> float:
        """Take what is still needed from the SCF's integrals, and free them. Returns e_hf."""
        if self._singles:
            self.reference_fock(runtime, orbitals)
        if e_hf is None:
            e_hf = self.hartree_fock_energy(runtime, orbitals)
        self.coulomb_exchange.release()
        return e_hf

    def _fock_from(self, coulomb: Array, exchange: Array) -> Array:
        potentials = self.basis.T @ (2 * coulomb.mean(axis=0) - exchange) @ self.basis
        return self._core + (potentials + potentials.mT) / 2

    def hartree_fock_energy(self, runtime: Runtime, orbitals: Orbitals) -> float:
        """Of orbitals that need not solve Hartree-Fock, such as Kohn-Sham ones. Collective.

        It takes the J and K of mf. Only if those are exact, and serve no self-consistent method
        and no singles, does the correlation's auxiliary basis stand in for them.
        """
        if self._auxmol is None or self._keep or self._singles or self._fits_mean_field:
            densities, focks = (
                orbitals.densities(self.nelec),
                self.reference_fock(runtime, orbitals),
            )
            energy = self.energy_of_parts(Rows(Team(), self.size), densities, focks)
        else:
            runtime.log.info(
                "    e_hf is density-fitted in the same auxiliary basis, as in PySCF's RPA"
            )
            energy = self._energy_from_vertex(runtime.team, orbitals)
        return runtime.team.broadcast(energy)

    def _energy_from_vertex(self, team: Team, orbitals: Orbitals) -> float:
        """e0 + sum_i h_ii + 1/2 sum_ij [(ii|jj) - (ij|ij)], over the occupied spin orbitals."""
        energy, charge, weight = self.e0, np.zeros(self.kernel.size), 2 / len(orbitals.coeff)
        for coeff, count in zip(orbitals.coeff, self.nelec, strict=False):
            if count:
                filled = coeff[:, :count]
                vertex = self.vertex(team, 0, filled, filled)
                charge += weight * np.trace(vertex)
                energy += weight * np.vdot(filled, self._core @ filled)
                energy -= weight * np.vdot(vertex, vertex) / 2
        return float(energy + charge @ charge / 2)

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        if self._factor is not None:
            return transform(team, self._factor, left, right)
        pairs, orbitals = self.coulomb_exchange.pairs, (self.basis @ left, self.basis @ right)
        if not self._keep:
            return fitted_vertex(team, pairs, self._auxmol, *orbitals)
        if self._kept is None or self._kept.team is not team:
            self._kept = FittedPairs(pairs, self._auxmol, None, team)
        return stored_vertex(self._kept, self.kernel.size, *orbitals)

    def vertex_cost(self, left: int, right: int) -> float:
        if self._auxmol is None:
            return 3.0 * left * self.size * (self.size + right) * self.kernel.size
        flops = stored_vertex_flops if self._keep else vertex_flops
        return flops(self.coulomb_exchange.pairs, self.kernel.size, left, right)

    def mean_field_cost(self, ranks: int) -> tuple[float, float]:
        integrals = self.coulomb_exchange
        on_rank_0 = SCF_CYCLES * _FLOPS_OF_A_CYCLE * len(set(self.nelec)) * self.size**3
        return integrals.flops(ranks) + grid_flops(integrals, ranks), on_rank_0

    def mean_field_memory(self, ranks: int) -> tuple[float, float]:
        """Bytes that the SCF takes beyond `memory`: on one node, and on each rank."""
        integrals, (shared, own) = self.coulomb_exchange, self._lasting_bytes(ranks)
        needed = integrals.fit_bytes(ranks) + grid_bytes(integrals, ranks)
        return integrals.stored_bytes(ranks) - shared, needed - own

    def _lasting_bytes(self, ranks: int) -> tuple[float, float]:
        """Of the SCF's integrals, for the Fock matrices of a self-consistent method."""
        integrals = self.coulomb_exchange
        fit = integrals.fit_bytes(ranks) * (integrals.kind == "fitted")
        return (integrals.stored_bytes(ranks), fit) if self._keep else (0.0, 0.0)

    def memory(self, ranks: int) -> tuple[float, float]:
        shared, own = self._lasting_bytes(ranks)
        shape = self.coulomb_exchange.pairs, self.kernel.size, max(self.nelec), ranks
        if self._auxmol is None:
            shared += 16.0 * self.size**2 * self.kernel.size
        else:
            own += fitted_pairs_bytes(*shape) if self._keep else vertex_bytes(*shape)
        return shared, _PYSCF_BYTES + own

    def describe(self) -> str:
        integrals = self.coulomb_exchange
        parts = [
            f"molecule, {self.size} orbitals, {self.kernel.size} auxiliary functions",
            f"auxbasis {self.auxbasis}",
            f"J and K fitted in {integrals.fitting_set[1]}" if integrals.kind == "fitted" else "",
            describe_ecp(self._mf.mol),
        ]
        return "; ".join(filter(None, parts))

    def arrays(self) -> dict[str, Array]:
        return {"basis": self.basis}

    def fingerprint(self) -> str:
        return self._digest(self.basis, self._mf.mol._env)
