"""An interaction that depends only on the lattice vector between sites, applied by FFT."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.hamiltonian.kernels import Kernel, Plan
from brpa_mpi.hamiltonian.layout import Layout, radices, transform_cost

if TYPE_CHECKING:
    from brpa_mpi.simd.operators import Operator


class FftKernel(Kernel):
    """V[x, y] = table[basis_x, basis_y, cell_x - cell_y].

    Where `matrix` is not quite of this form, as after coordinates were rounded, `defect` says
    by how much, and `within` decides whether the transform may stand in for it.
    """

    name = "fft"

    def __init__(self, matrix: Array, layout: Layout) -> None:
        super().__init__(matrix)
        self._use_layout(layout)
        cells, basis = layout.cells, layout.basis

        def entries(rows: slice) -> Array:
            steps = (axis[rows, None] - axis for axis in cells.T)
            return np.ravel_multi_index(
                (basis[rows, None], basis, *steps), self.table.shape, "wrap"
            )

        counts = np.zeros_like(self.table)
        for rows in blocks(self.size, 256):
            flat = entries(rows).ravel()
            self.table.reshape(-1)[:] += np.bincount(flat, matrix[rows].ravel(), self.table.size)
            counts.reshape(-1)[:] += np.bincount(flat, minlength=counts.size)
        self.table /= counts.clip(min=1)
        misses = [
            np.abs(matrix[rows] - self.table.take(entries(rows))).sum(axis=1).max()
            for rows in blocks(self.size, 256)
        ]
        # The row sum bounds the spectral norm; the largest element is the scale of V.
        self.defect = float(max(misses) / (np.abs(matrix).max() + 1e-300))

    def _use_layout(self, layout: Layout) -> None:
        """With a table of zeros."""
        self.shape, self.sublattices = layout.shape, int(layout.basis.max()) + 1
        self.places, self._factorised = layout.places, layout.factorised()
        self.table = np.zeros((self.sublattices, self.sublattices, *self.shape))

    @property
    def cost(self) -> float:
        padding = self.sublattices * math.prod(self.shape) / self.size
        mixing = 5 if self.sublattices == 1 else 3 + 4 * self.sublattices
        nanoseconds = padding * (2 * sum(map(transform_cost, self.shape)) + mixing)
        return 2.8 * nanoseconds  # for 16 vectors, at 45 Gflop/s

    @functools.cached_property
    def order(self) -> Array:
        return np.argsort(self._factorised.places)

    def within(self, error: float) -> Kernel:
        return self if self.defect <= max(error, 1e-12) else Kernel(self.matrix)

    def plan(self, rows: int, threads: int = 1) -> Plan:
        return _FftwPlan(self, rows, threads)

    def operator(self, dtype: type) -> "Operator":
        from brpa_mpi.simd.convolution import convolution

        steps = np.indices(self.shape).reshape(len(self.shape), -1).T
        lattice = Layout(steps, np.zeros(len(steps), int), self.shape).factorised()
        table = self.table.reshape(*self.table.shape[:2], -1)[:, :, np.argsort(lattice.places)]
        spectrum = _spectrum(table.reshape(*table.shape[:2], *lattice.shape))
        places = self._factorised.places[self.order]
        return convolution(spectrum, list(map(radices, lattice.shape)), places, dtype)


def _spectrum(table: Array) -> Array:
    """V[sublattice, sublattice, *k], over the length, which no transform divides by."""
    return np.fft.fftn(table, axes=range(2, table.ndim), norm="forward")


class _FftwPlan(Plan):
    def __init__(self, kernel: FftKernel, rows: int, threads: int) -> None:
        import pyfftw

        self._kernel = kernel
        shape = (rows, kernel.sublattices, *kernel.shape)
        padded, waves, result = (pyfftw.empty_aligned(shape, complex) for _ in range(3))
        mixed = waves if kernel.sublattices == 1 else pyfftw.empty_aligned(shape, complex)
        # Threads pay only where a batch outgrows the cache of one core.
        options = {"axes": range(2, len(shape)), "threads": threads if padded.size > 1e5 else 1}
        self._forward = pyfftw.FFTW(padded, waves, **options)
        flags = ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"]
        self._backward = pyfftw.FFTW(
            mixed, result, direction="FFTW_BACKWARD", flags=flags, **options
        )
        padded.fill(0)  # planning wrote to it; the forward transform keeps the padding
        self._padded, self._result = padded.reshape(rows, -1), result.reshape(rows, -1)
        self._waves, self._mixed = (x.reshape(rows, kernel.sublattices, -1) for x in (waves, mixed))
        self._in_order = np.array_equal(kernel.places, np.arange(kernel.size))
        self.source = self._padded if self._in_order else np.zeros((rows, kernel.size), complex)
        self._spectrum = _spectrum(kernel.table).reshape(*kernel.table.shape[:2], -1)
        self._real_spectrum = self._spectrum[0, 0].real.repeat(2)

    def apply(self) -> Array:
        if not self._in_order:
            self._padded[:, self._kernel.places] = self.source
        self._forward.execute()
        if self._kernel.sublattices == 1:
            self._waves.view(float)[:] *= self._real_spectrum
        else:
            np.multiply(self._spectrum[:, 0], self._waves[:, :1], out=self._mixed)
            for other in range(1, self._kernel.sublattices):
                self._mixed += self._spectrum[:, other] * self._waves[:, other, None]
        self._backward.execute()
        return self._result if self._in_order else self._result.take(self._kernel.places, axis=1)
