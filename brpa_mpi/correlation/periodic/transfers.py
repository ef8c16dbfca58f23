"""What the periodic algorithms need of the amplitudes at every momentum transfer."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder, Ring
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.hamiltonian.kernels import BlockKernel
from brpa_mpi.parallel.blocks import Blocks

_STACKS = 16  # of a matrix for each node and transfer: Q, L, their products and DIIS's history
_SMALL_BLOCK_FLOPS = 2e4  # the least time of NumPy for one matrix of a stack


def blocks_of(amplitudes: Amplitudes) -> Blocks:
    assert isinstance(amplitudes.kernel, BlockKernel)
    return amplitudes.kernel.blocks


def screening_of(amplitudes: Amplitudes) -> Array:
    """This rank's L[m, q], which is 1 for first-order amplitudes."""
    if isinstance(amplitudes, Ring):
        return amplitudes.screening
    v = amplitudes.kernel.matrix
    return np.broadcast_to(np.eye(v.shape[-1], dtype=v.dtype), (len(amplitudes.nodes), *v.shape))


def potential_of(amplitudes: Amplitudes) -> Array:
    """This rank's Z[m, q], where sum_J T_IJ B[J] V = B[I] Z(w_I)."""
    assert isinstance(amplitudes, FirstOrder | Ring)
    return blocks_of(amplitudes).transposed(amplitudes.transposed_potential())


def uniform_response(amplitudes: Amplitudes, vectors: Array) -> Array:
    """sum_n U_mn vectors[n] at q = 0, where all is real. Collective."""
    blocks, response = blocks_of(amplitudes), np.zeros(vectors.shape)
    if blocks.own_blocks.start == 0 < blocks.own_blocks.stop:
        screening, v = screening_of(amplitudes)[:, 0].real, amplitudes.kernel.matrix[0].real
        potentials = amplitudes.nodes.cauchy @ np.einsum("nx,nxy->ny", vectors, screening) @ v
        response = -np.einsum("mxy,my->mx", screening, potentials)
    return blocks.team.sum(response)


def screening_cost(work: Workload, size: int, transfers: int) -> Cost:
    """Of step 2, for so many inequivalent `transfers` with complex blocks of this `size`."""
    matrices, steps = work.nodes * transfers, 0.5 * work.digits if work.screened else 0.5
    time = steps * matrices * 5 * (8.0 * size**3 * (1 + 30 / size) + _SMALL_BLOCK_FLOPS)
    memory = _STACKS * 16.0 * matrices * size**2
    return Cost(time, 30 * MILLISECOND, split_bytes=memory, items=transfers)
