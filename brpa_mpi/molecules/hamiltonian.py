"""A molecule's Hamiltonian through PySCF.

The mean field comes from the user's own SCF object, exact or fitted as that is. The correlation
uses three-index integrals: density-fitted ones, or a factorisation of the exact ones.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from brpa_mpi.arrays import Array, even_width
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.factorised import decompose, integral_threshold, transform, unpack
from brpa_mpi.hamiltonian.kernels import DiagonalKernel
from brpa_mpi.molecules.fitting_sets import auxiliary_molecule
from brpa_mpi.molecules.pseudopotentials import describe_ecp
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals

MOST_EXACT_ORBITALS = 200  # the matrix of all integrals is then 3.2 GB
_AUXILIARY_BLOCK_BYTES = 16e6
_PAIRS_PER_BLOCK = 700


def fixed_basis(orbitals: Array, overlap: Array) -> Array:
    """An orthonormal basis of the span of `orbitals` that does not depend on which they are.

    A checkpoint then means the same in a later run, whose degenerate orbitals differ.
    """
    seed = np.random.RandomState(0).standard_normal(orbitals.shape)
    rotation, triangle = np.linalg.qr(orbitals.T @ overlap @ seed)
    return orbitals @ (rotation * np.sign(triangle.diagonal()))


class MolecularHamiltonian(Hamiltonian):
    """Made collectively. `basis[ao, p]` is orthonormal, and the same on every rank.

    With `keep`, all three-index integrals stay in memory, for the cycles of an SCF.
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
    ) -> None:
        super().__init__(basis.shape[1], nelec, team.on_root(lambda: float(mf.energy_nuc())))
        self.basis, self._mf, self._keep = basis, mf, keep
        self._core = team.on_root(lambda: basis.T @ mf.get_hcore() @ basis, shared=True)
        self._factor: Array | None = None  # [p, q, P]
        self._auxmol = None
        self._fits_mean_field = team.broadcast(getattr(mf, "with_df", None) is not None)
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
        mf = self._mf
        coulomb, exchange = mf.get_jk(mf.mol, self.basis @ np.array(densities) @ self.basis.T)
        potentials = self.basis.T @ (2 * coulomb.mean(axis=0) - exchange) @ self.basis
        return list(self._core + (potentials + potentials.mT) / 2)

    def kohn_sham_e_hf(self, runtime: Runtime, orbitals: Orbitals) -> float | None:
        """The Hartree-Fock energy with J and K in the correlation's auxiliary basis. Collective.

        None where that basis has no part in it: for exact integrals, an mf with its own fit,
        or a self-consistent method, whose every energy uses the J and K of mf.
        """
        if self._auxmol is None or self._keep or self._fits_mean_field:
            return None
        runtime.log.info(
            "    e_hf is density-fitted in the same auxiliary basis, as in PySCF's RPA"
        )
        energy, charge, weight = self.e0, np.zeros(self.kernel.size), 2 / len(orbitals.coeff)
        for coeff, count in zip(orbitals.coeff, self.nelec, strict=False):
            if count:
                filled = coeff[:, :count]
                vertex = self.vertex(runtime.team, 0, filled, filled)  # B[i, j, P]
                charge += weight * np.trace(vertex)
                energy += weight * (
                    np.vdot(filled, self._core @ filled) - np.vdot(vertex, vertex) / 2
                )
        return runtime.team.broadcast(float(energy + charge @ charge / 2))

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        if self._factor is None and self._keep:
            self._factor = self._fitted(team, self.basis, self.basis)
        if self._factor is not None:
            return transform(team, self._factor, left, right)
        return self._fitted(team, self.basis @ left, self.basis @ right)

    def _fitted(self, team: Team, left: Array, right: Array) -> Array:
        """(pq|P) J^-1/2 for AO coefficients. Ranks split P, then the pairs."""
        from pyscf import df, gto, lib

        mol, auxmol = self._mf.mol, self._auxmol
        assert auxmol is not None
        vertex = team.shared.zeros((left.shape[1], right.shape[1], auxmol.nao))
        rows, square = vertex.reshape(-1, auxmol.nao), np.empty((mol.nao, mol.nao))
        offsets = auxmol.ao_loc
        joined = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        screening = gto.moleintor.make_cintopt(*joined, mol._add_suffix("int3c2e"))
        width = max(1, int(_AUXILIARY_BLOCK_BYTES / (8 * mol.nao**2)))
        edges = np.unique(
            np.append(np.searchsorted(offsets, range(0, auxmol.nao, width)), auxmol.nbas)
        )
        for first, last in team.deal(list(pairwise(edges.tolist()))):
            shells = (0, mol.nbas, 0, mol.nbas, first, last)
            packed = df.incore.aux_e2(
                mol, auxmol, aosym="s2ij", cintopt=screening, shls_slice=shells
            )
            half = np.empty((packed.shape[1], left.shape[1], mol.nao))
            for column, product in zip(packed.T, half, strict=True):  # each stays in the cache
                np.matmul(left.T, lib.unpack_tril(column, out=square), out=product)
            block = half.reshape(-1, mol.nao) @ right
            rows[:, offsets[first] : offsets[last]] = block.reshape(len(half), -1).T
        team.shared.add_up(vertex)
        whitening = team.on_root(lambda: self._whitening)
        parts = team.own_blocks(len(rows), even_width(len(rows), _PAIRS_PER_BLOCK))
        written = np.zeros(len(rows), bool)
        for part in parts:
            written[part] = True
            rows[part] = rows[part] @ whitening
        team.shared.assemble(rows, written)
        return vertex

    @cached_property
    def _whitening(self) -> Array:
        """X with X X^T = J^-1, less linear dependencies."""
        assert self._auxmol is not None
        metric = self._auxmol.intor("int2c2e", hermi=1)
        factor, failed = dpotrf(metric)
        if not failed and factor.diagonal().min() > 1e-5:
            return dtrtri(factor)[0]
        values, vectors = np.linalg.eigh(metric)
        return vectors * (values > 1e-9) / np.sqrt(np.abs(values) + 1e-300)

    def vertex_cost(self, left: int, right: int) -> float:
        size, auxiliary = self.size, self.kernel.size
        transformation = 3.0 * left * size * (size + right) * auxiliary
        if self._keep or self._auxmol is None:
            return transformation
        return transformation + 1500.0 * size**2 * auxiliary + 2.4 * left * right * auxiliary**2

    def memory(self, ranks: int) -> tuple[float, float]:
        held = self._keep or self._auxmol is None
        shared = held * 16.0 * self.size**2 * self.kernel.size
        if (four_index := len(self.basis) ** 4) < 0.95e6 * self._mf.max_memory:
            shared += four_index  # PySCF's own cache on rank 0, with eightfold symmetry
        return shared, 60e6 + 3 * _AUXILIARY_BLOCK_BYTES

    def describe(self) -> str:
        parts = [
            f"molecule, {self.size} orbitals, {self.kernel.size} auxiliary functions",
            f"auxbasis {self.auxbasis}",
            describe_ecp(self._mf.mol),
        ]
        return "; ".join(filter(None, parts))

    def arrays(self) -> dict[str, Array]:
        return {"basis": self.basis}

    def fingerprint(self) -> str:
        return self._digest(self.basis, self._mf.mol._env)
