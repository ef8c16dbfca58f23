"""A crystal with three-index integrals, for each pair of k-points.

In a cell's basis functions, (m k1, n k2 | l k3, s k4) = sum_P b[m, P, n] sign_P b'[l, P, s] / Nk,
where b belongs to (k1, k2), b' to (k3, k4), and k4 - k3 = k1 - k2.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.hamiltonian.kernels import BlockKernel, DiagonalKernel
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian, mesh_kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team


def pair_images(mesh: Mesh) -> Array:
    """[image, k1, k2]: the flat places of (k1, k2), (-k1, -k2), (k2, k1) and (-k2, -k1)."""
    pairs = np.arange(len(mesh) ** 2).reshape(len(mesh), -1)
    reversed_in_time = pairs[np.ix_(mesh.opposite, mesh.opposite)]
    return np.array([pairs, reversed_in_time, pairs.T, reversed_in_time.T])


class CrystalHamiltonian(PeriodicHamiltonian):
    """Made collectively. The integrals are read when they are first needed, on all ranks.

    `basis[k, m, p]` is orthonormal. Where linear dependence leaves some k with fewer functions, its
    last columns are zero. They become empty orbitals that couple to nothing.
    """

    mesh: Mesh

    def __init__(
        self,
        mesh: Mesh,
        basis: Array,
        nelec: Sequence[int],
        e0: float,
        madelung: float,
        auxiliary: int,
        team: Team,
    ) -> None:
        super().__init__(basis.shape[-1], nelec, e0)
        self.mesh, self.basis, self.madelung, self._team = mesh, basis, madelung, team
        self.kernel = DiagonalKernel(np.ones(auxiliary))  # for estimates; each q has its own V
        # Only the first of a pair's four images is held.
        images = pair_images(mesh)
        self._image, first = images.argmin(axis=0), images.min(axis=0)
        self._held, places = np.unique(first, return_inverse=True)
        self._place = places.reshape(first.shape)

    @abstractmethod
    def read_core(self) -> Array:
        """h[k, m, n]. On rank 0 alone."""

    @abstractmethod
    def read_integrals(self, first: int, second: int) -> tuple[Array, Array]:
        """b[P, m, n] for two k-points, and the sign of each P. On rank 0 alone."""

    @cached_property
    def _core(self) -> Array:
        def in_basis() -> Array:
            core = self.mesh.symmetrised(adjoint(self.basis) @ self.read_core() @ self.basis)
            above_all = 1 + np.abs(np.linalg.eigvalsh(core)).max()
            return core + above_all * self.padding

        return self._team.on_root(in_basis)

    @property
    def padding(self) -> Array:
        """The projector on the zero columns of the basis."""
        return np.eye(self.size) * ~self.basis.any(axis=1, keepdims=True)

    def core(self, spin: int) -> Array:
        return self._core

    @cached_property
    def signs(self) -> Array:
        """[q, P]. Some P are negative for a slab. Those that a q does not use come last."""

        def read() -> Array:
            transfers, found = self.mesh.transfers, {}
            for q in transfers.half:
                second = self.mesh.index(self.mesh.steps[0] + transfers.steps[q])
                found[q] = found[transfers.opposite[q]] = self.read_integrals(0, int(second))[1]
            signs = np.ones((len(transfers), max(map(len, found.values()))))
            for q, own in found.items():
                signs[q, : len(own)] = own
            return signs

        return self._team.on_root(read)

    @cached_property
    def _integrals(self) -> Array:
        """[held pair, m, P, n], once on each node."""
        functions, shared = self.basis.shape[1], self._team.shared
        shape = len(self._held), functions, self.signs.shape[1], functions
        integrals = shared.zeros(shape, complex)

        def read() -> None:
            for block, pair in zip(integrals, self._held, strict=True):
                factors = self.read_integrals(*divmod(int(pair), len(self.mesh)))[0]
                block[:, : len(factors)] = factors.swapaxes(0, 1)

        self._team.on_root(read)
        return shared.assemble(integrals, self._team.is_root)

    def load(self) -> None:
        """Before any call of `factors`. Collective."""
        _ = self._integrals

    def factors(self, first: int, second: int, left: Array, right: Array) -> Array:
        """B[p, q, P] for orbitals `left` at one k and `right` at another. Not collective."""
        left, right = adjoint(self.basis[first] @ left), self.basis[second] @ right
        held, image = self._integrals[self._place[first, second]], self._image[first, second]
        conjugate, swapped = image in (1, 2), image >= 2
        if conjugate:
            left, right = left.conj(), right.conj()
        if swapped:
            left, right = right.T, left.T
        size, auxiliary, _ = held.shape
        if len(left) <= right.shape[1]:
            product = (left @ held.reshape(size, -1)).reshape(-1, size) @ right
        else:
            product = left @ (held.reshape(-1, size) @ right).reshape(size, -1)
        product = product.reshape(len(left), auxiliary, right.shape[1]) / np.sqrt(len(self.mesh))
        return (product.conj() if conjugate else product).transpose(
            2 * swapped, 2 * (1 - swapped), 1
        )

    def potentials(self, densities: Array) -> Array:
        """J - K for the whole densities[spin, k, p, q]. Collective."""
        mesh, team, unit = self.mesh, self._team, np.eye(self.size)
        self.load()
        weights, orbitals = np.linalg.eigh(densities)
        filled = [
            vectors[..., self.size - count :] * np.sqrt(values[:, None, self.size - count :])
            for values, vectors, count in zip(weights, orbitals, self.nelec, strict=False)
        ]
        own = team.deal(range(len(mesh.half)))
        bare = {x: self.factors(k, k, unit, unit) for x in own for k in [mesh.half[x]]}
        charge = np.zeros(self.signs.shape[1])
        potentials = np.zeros((len(densities), len(mesh.half), *unit.shape), complex)
        for x, k in zip(own, mesh.half[own], strict=True):
            density = 2 * densities[:, k].mean(axis=0)
            charge += mesh.multiplicities[x] * np.tensordot(density.T, bare[x]).real
            for spin, other in np.ndindex(len(densities), len(mesh)):
                b = self.factors(k, other, unit, filled[spin][other])
                signed = b * self.signs[mesh.transfer(k, other)]
                potentials[spin, x] -= np.tensordot(signed, b.conj(), axes=([1, 2], [1, 2]))
        field = self.signs[0] * team.sum(charge)
        for x in own:
            potentials[:, x] += bare[x] @ field
        return mesh.completed(team.sum(potentials)) - self.madelung * densities

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        return rows.part(self._core + self.mesh.symmetrised(self.potentials(rows.whole(densities))))

    def transfer_kernel(self, team: Team) -> BlockKernel:
        return mesh_kernel(team, self.mesh, self.signs[:, None] * np.eye(self.signs.shape[1]))

    def memory(self, ranks: int) -> tuple[float, float]:
        return 16.0 * len(self._held) * self.kernel.size * self.basis.shape[1] ** 2, 0.0

    def fingerprint(self) -> str:
        return self._digest(self.basis)
