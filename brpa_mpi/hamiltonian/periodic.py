"""Hamiltonians with translational symmetry, whose energies and electrons are those of one cell."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import BlockKernel
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.parallel.blocks import Blocks
from brpa_mpi.parallel.team import Team

METAL_ADVICE = "The theory needs a gap, with the same bands filled at every k"


class PeriodicHamiltonian(Hamiltonian):
    """Its integrals join only pairs of orbitals with opposite momentum transfers."""

    @abstractmethod
    def transfer_kernel(self, team: Team) -> BlockKernel:
        """V(q) for this rank's share of the inequivalent transfers. Collective."""

    def fock(self, densities: Sequence[Array]) -> list[Array]:
        return list(self.fock_part(self.rows(Team()), np.asarray(densities)))

    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        raise TypeError("the factors of periodic integrals exist only for each momentum transfer")


def mesh_kernel(team: Team, mesh: Mesh, interaction: Array) -> BlockKernel:
    """From V[q, x, y] on the whole mesh of transfers."""
    transfers = mesh.transfers
    blocks = Blocks(team, interaction.shape[-1], transfers.multiplicities, len(mesh))
    return BlockKernel(interaction[transfers.half[blocks.own_blocks]], blocks)
