"""Find, from V itself, the fastest way to apply it."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.fft_kernel import FftKernel
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel, SparseKernel
from brpa_mpi.hamiltonian.layout import Layout

# Coordinates from a file are rounded, so a ring's V is circulant only to about this.
NEARLY = 1e-4
_LARGEST_CELL = 4


def detect_kernel(matrix: Array, layout: Callable[[], Layout | None] = lambda: None) -> Kernel:
    """The cheapest of: diagonal, sparse, (block) circulant or Toeplitz, lattice and dense.

    A model that knows its geometry offers a `layout` of the sites on a lattice.
    """
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return DiagonalKernel(matrix.diagonal().copy())
    candidates: list[Kernel] = []
    if np.count_nonzero(matrix) <= matrix.size / 4:
        candidates.append(SparseKernel(matrix))
    if found := _one_dimensional(matrix) or layout():
        lattice = FftKernel(matrix, found)
        candidates += [lattice] if lattice.defect <= 10 * NEARLY else []
    return min(candidates, key=lambda kernel: kernel.cost, default=Kernel(matrix))


def _one_dimensional(matrix: Array) -> Layout | None:
    """Rings and chains whose sites are in order, with up to a few sites in a cell."""
    size, tolerance = len(matrix), NEARLY * np.abs(matrix).max()
    sites = np.arange(size)
    for cell in range(1, min(_LARGEST_CELL, size // 4) + 1):
        misses = (np.abs(matrix[x + cell, cell:] - matrix[x, :-cell]).max() for x in sites[:-cell])
        if all(miss <= tolerance for miss in misses):
            wrapped = np.roll(matrix[-cell:], cell, axis=1)
            periodic = size % cell == 0 and np.abs(wrapped - matrix[:cell]).max() <= tolerance
            return Layout.fitted(sites[:, None] // cell, sites % cell, (bool(periodic),))
    return None
