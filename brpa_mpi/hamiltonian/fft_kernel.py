"""An interaction that depends only on the lattice vector between sites, applied by FFTW."""

import functools
import math

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.hamiltonian.kernels import Kernel, Plan
from brpa_mpi.hamiltonian.layout import Layout, transform_cost


class FftKernel(Kernel):
    """V[x, y] = table[basis_x, basis_y, cell_x - cell_y].

    Where `matrix` is not quite of this form, as after coordinates were rounded, `defect` says
    by how much, and `within` decides whether the transform may stand in for it.
    """

    name = "fft"

    def __init__(self, matrix: Array, layout: Layout) -> None:
        super().__init__(matrix)
        cells, basis, self.shape = layout.cells, layout.basis, layout.shape
        self.sublattices = int(basis.max()) + 1
        self.places, self._fastest = layout.places, layout.factorised()
        self.table = np.zeros((self.sublattices, self.sublattices, *self.shape))

        def entries(rows: slice) -> tuple[Array, ...]:
            steps = (cells[rows, None] - cells) % self.shape
            return (basis[rows, None], basis, *np.moveaxis(steps, 2, 0))

        counts = np.zeros_like(self.table)
        for rows in blocks(self.size, 256):
            flat = np.ravel_multi_index(entries(rows), self.table.shape).ravel()
            self.table.reshape(-1)[:] += np.bincount(flat, matrix[rows].ravel(), self.table.size)
            counts.reshape(-1)[:] += np.bincount(flat, minlength=counts.size)
        self.table /= counts.clip(min=1)
        misses = [
            np.abs(matrix[rows] - self.table[entries(rows)]).sum(axis=1).max()
            for rows in blocks(self.size, 256)
        ]
        # The row sum bounds the spectral norm; the largest element is the scale of V.
        self.defect = float(max(misses) / (np.abs(matrix).max() + 1e-300))

    @property
    def cost(self) -> float:
        length = math.prod(self.shape)
        padding = self.sublattices * length / self.size
        transform = 7.5 * math.log2(length + 1) * transform_cost(self._fastest.shape)
        scattered = self._fastest.places.max() >= self.size
        mixing = 10 if self.sublattices == 1 else 35 * self.sublattices
        return float(padding * (transform + mixing) + 120 * scattered)

    @functools.cached_property
    def spectrum(self) -> Array:
        """V[sublattice, sublattice, k], over the length, which FFTW does not divide by."""
        axes = range(2, self.table.ndim)
        return np.fft.fftn(self.table, axes=axes, norm="forward").reshape(*self.table.shape[:2], -1)

    @functools.cached_property
    def reordered(self) -> tuple[Array, Kernel]:
        layout, order = self._fastest, np.argsort(self._fastest.places)
        if layout.shape == self.shape and np.array_equal(order, np.arange(self.size)):
            return order, self
        layout = Layout(layout.cells[order], layout.basis[order], layout.shape)
        return order, FftKernel(self.matrix[np.ix_(order, order)], layout)

    def within(self, error: float) -> Kernel:
        return self if self.defect <= max(error, 1e-12) else Kernel(self.matrix)

    def plan(self, rows: int, dtype: type = np.float64, threads: int = 1) -> Plan:
        return _FftPlan(self, rows, dtype, threads)


class _FftPlan(Plan):
    def __init__(self, kernel: FftKernel, rows: int, dtype: type, threads: int) -> None:
        import pyfftw

        from brpa_mpi.hamiltonian.fft_loops import parseval

        self._kernel, self._dtype, self._parseval_sum = kernel, dtype, parseval
        complex_type = np.result_type(dtype, 1j)
        shape = (rows, kernel.sublattices, *kernel.shape)
        padded, waves, result = (pyfftw.empty_aligned(shape, complex_type) for _ in range(3))
        mixed = waves if kernel.sublattices == 1 else pyfftw.empty_aligned(shape, complex_type)
        # A measured plan differs from run to run, which single precision would show.
        effort = "FFTW_ESTIMATE" if dtype is np.float32 else "FFTW_MEASURE"
        # Threads pay only where a batch outgrows the cache of one core.
        options = {"axes": range(2, len(shape)), "threads": threads if padded.size > 1e5 else 1}
        self._forward = pyfftw.FFTW(padded, waves, flags=[effort], **options)
        flags = [effort, "FFTW_DESTROY_INPUT"]
        self._backward = pyfftw.FFTW(
            mixed, result, direction="FFTW_BACKWARD", flags=flags, **options
        )
        padded.fill(0)  # planning wrote to it; the forward transform keeps the padding
        self._padded, self._result = padded.reshape(rows, -1), result.reshape(rows, -1)
        self._waves, self._mixed = (x.reshape(rows, kernel.sublattices, -1) for x in (waves, mixed))
        self._in_order = np.array_equal(kernel.places, np.arange(kernel.size))
        self.source = (
            self._padded if self._in_order else np.zeros((rows, kernel.size), complex_type)
        )
        self._spectrum = kernel.spectrum.astype(complex_type)
        self._real_spectrum = self._spectrum[0, 0].real.repeat(2)
        # For Parseval's sum: the last axis runs over half, and the others over all.
        *outer, length = kernel.shape
        lines = np.arange(math.prod(outer)).reshape(1, *outer)
        self._opposite = np.roll(np.flip(lines), 1, axis=tuple(range(lines.ndim))).ravel()
        half = self._spectrum[0, 0].real.reshape(-1, length)[:, : length // 2 + 1]
        own_partner = 2 * np.arange(half.shape[1]) % length == 0
        self._half_spectrum = np.where(own_partner, half / 2, half).repeat(2, axis=1)
        self._lines, self._energies = (
            waves.view(dtype).reshape(rows, -1, 2 * length),
            np.zeros(rows),
        )

    def _transform(self) -> None:
        if not self._in_order:
            self._padded[:, self._kernel.places] = self.source
        self._forward.execute()

    def apply(self) -> Array:
        self._transform()
        if self._kernel.sublattices == 1:
            self._waves.view(self._dtype)[:] *= self._real_spectrum
        else:
            np.multiply(self._spectrum[:, 0], self._waves[:, :1], out=self._mixed)
            for other in range(1, self._kernel.sublattices):
                self._mixed += self._spectrum[:, other] * self._waves[:, other, None]
        self._backward.execute()
        return self._result if self._in_order else self._result.take(self._kernel.places, axis=1)

    def cross_energies(self) -> Array:
        """Im(z^T V z) / 2, by Parseval's theorem without the inverse transform."""
        if self._kernel.sublattices > 1:
            return super().cross_energies()
        self._transform()
        self._parseval_sum(self._lines, self._opposite, self._half_spectrum, self._energies)
        return self._energies
