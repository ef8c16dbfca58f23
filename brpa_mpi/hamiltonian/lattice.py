"""A grid Hamiltonian on a periodic supercell, held as the rows of its first cell."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.fft_kernel import FftKernel
from brpa_mpi.hamiltonian.kernels import BlockKernel
from brpa_mpi.hamiltonian.layout import Layout
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian, mesh_kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team

_FOCK_MATRICES = 40  # of a typical run


class LatticeHamiltonian(PeriodicHamiltonian):
    """`h` and `v` are [u, (cell, v)], as `Mesh.to_sites` has them. `cell` is [axis, 3] in bohr."""

    mesh: Mesh

    def __init__(
        self, h: Array, v: Array, nelec: Sequence[int], e0: float, mesh: Mesh, cell: Array
    ) -> None:
        super().__init__(len(h), nelec, e0)
        self.h, self.v, self.mesh, self._cell = h, v, mesh, cell
        self._core, self._interaction = mesh.from_sites(h), mesh.from_sites(v)
        self.kernel = _SupercellKernel(v, mesh)

    def core(self, spin: int) -> Array:
        return self._core

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        """f0 = h + diag(V n) - V * rho, where the product is elementwise on the sites."""
        on_sites = self.mesh.to_sites(rows.whole(densities))
        charge = 2 * on_sites.diagonal(0, -2, -1).mean(axis=0)
        hartree = np.diag(self._interaction[0].real @ charge)
        return rows.part(self._core + hartree - self.mesh.from_sites(on_sites * self.v))

    def guess_parts(self, rows: Rows) -> Iterator[Array]:
        spread = np.zeros_like(rows.part(self._core)) + rows.identity() / self.size
        yield self.fock_part(rows, np.array([spread * count for count in self.nelec]))

    def transfer_kernel(self, team: Team) -> BlockKernel:
        return mesh_kernel(team, self.mesh, self._interaction)

    def mean_field_cost(self, ranks: int) -> tuple[float, float]:
        return 0.0, _FOCK_MATRICES * len(self.mesh) * (40.0 * self.size**3 + 1e5)

    def memory(self, ranks: int) -> tuple[float, float]:
        return 0.0, 8.0 * self.h.nbytes

    def fingerprint(self) -> str:
        return self._digest(self.h, self.v, np.array(self.mesh.shape))

    def describe(self) -> str:
        return f"lattice of {self.size} sites a cell, on a mesh of {self.mesh}; energies per cell"

    def arrays(self) -> dict[str, Array]:
        return {"h_rows": self.h, "v_rows": self.v, "cell": self._cell}


class _SupercellKernel(FftKernel):
    """V between all sites, for the loops over pairs. It has no `matrix`."""

    def __init__(self, rows: Array, mesh: Mesh) -> None:
        count, self.size = rows.shape
        cells, basis = mesh.steps.repeat(count, axis=0), np.tile(np.arange(count), len(mesh))
        self._use_layout(Layout.fitted(cells, basis, (True,) * len(mesh.shape), mesh.shape))
        self.diagonal, self.defect = rows.diagonal().copy(), 0.0
        # The transform may be longer than the period, so negative steps have their own entries.
        extents = [2 * extent - 1 for extent in mesh.shape]
        steps = np.indices(extents).reshape(-1, math.prod(extents)).T + 1 - np.array(mesh.shape)
        by_cell = rows.reshape(count, len(mesh), count).swapaxes(1, 2)
        self.table[:, :, *(steps % self.shape).T] = by_cell[:, :, mesh.index(-steps)]
