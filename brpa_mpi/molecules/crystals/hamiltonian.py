"""A crystal's Hamiltonian from a periodic mean-field object. Only rank 0's object is used."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.crystal import CrystalHamiltonian
from brpa_mpi.molecules.crystals.mean_field import full_fit, kpoints, mesh_of
from brpa_mpi.molecules.hamiltonian import fixed_basis
from brpa_mpi.molecules.pseudopotentials import describe_ecp
from brpa_mpi.parallel.team import Team

# PySCF's time for one three-index integral of a pair of k-points, with its SCF. It varies
# several-fold with how far the basis functions reach.
_FLOPS_PER_INTEGRAL, _FLOPS_PER_LATTICE_SUM = 6e4, 6e6
_PYSCF_BYTES = 150e6


class FittedCrystal(CrystalHamiltonian):
    """Made collectively. `spans` has the orbitals that the basis must span at each k."""

    def __init__(self, mf: Any, spans: Sequence[Array], nelec: Sequence[int], team: Team) -> None:
        self.mf, cell = mf, mf.mol
        mesh, self.order = team.on_root(lambda: mesh_of(mf))

        def constants() -> tuple[Array, float, float, int]:
            from pyscf.pbc import df, tools

            madelung = tools.pbc.madelung(cell, kpoints(mf)) if mf.exxdiv else 0.0
            fit = mf.with_df
            auxiliary = df.df.make_auxcell(cell, fit.auxbasis, fit.exp_to_discard).nao
            basis = np.zeros((len(mesh), cell.nao, max(span.shape[1] for span in spans)), complex)
            for own, span, overlap in zip(basis, spans, self.overlap, strict=True):
                own[:, : span.shape[1]] = fixed_basis(span, overlap)
            return mesh.symmetrised(basis), float(mf.energy_nuc()), float(madelung), auxiliary

        basis, e0, madelung, auxiliary = team.on_root(constants)
        super().__init__(mesh, basis, nelec, e0, madelung, auxiliary, team)

    def in_order(self, matrices: Any) -> Array:
        """PySCF's matrices for each k-point, in the order of the mesh."""
        return np.reshape(matrices, (len(self.order), *[self.mf.mol.nao] * 2))[self.order]

    @cached_property
    def overlap(self) -> Array:
        return self.in_order(self.mf.get_ovlp())

    @cached_property
    def _fit(self) -> Any:
        return full_fit(self.mf)

    @cached_property
    def _points(self) -> Array:
        return kpoints(self.mf)[self.order]

    def read_core(self) -> Array:
        return self.in_order(self.mf.get_hcore())

    def read_integrals(self, first: int, second: int) -> tuple[Array, Array]:
        size, pair = self.mf.mol.nao, self._points[[first, second]]
        parts = [
            (real + 1j * imag, sign) for real, imag, sign in self._fit.sr_loop(pair, compact=False)
        ]
        signs = np.concatenate([np.full(len(part), float(sign)) for part, sign in parts])
        return np.concatenate([part for part, _ in parts]).reshape(-1, size, size), signs

    def mean_field_cost(self, ranks: int) -> tuple[float, float]:
        per_pair = self.kernel.size * self.basis.shape[1] ** 2
        return 0.0, per_pair * (_FLOPS_PER_LATTICE_SUM + _FLOPS_PER_INTEGRAL * len(self.mesh) ** 2)

    def memory(self, ranks: int) -> tuple[float, float]:
        return super().memory(ranks)[0], _PYSCF_BYTES

    def describe(self) -> str:
        divergence = "the exchange at q = 0 is left out (exxdiv None)"
        if self.madelung:
            divergence = (
                f"the exchange at q = 0 is Madelung's term, {self.madelung:.6f}, in e_hf and the "
                "Fock matrix (exxdiv ewald)"
            )
        parts = [
            f"crystal, {self.size} orbitals and {self.kernel.size} auxiliary functions a cell",
            f"mesh {self.mesh}; energies per cell",
            describe_ecp(self.mf.mol),
            f"{divergence}; the correlation has no such correction",
        ]
        return "; ".join(filter(None, parts))

    def arrays(self) -> dict[str, Array]:
        return {"basis": self.basis, "cell": np.array(self.mf.mol.lattice_vectors())}
