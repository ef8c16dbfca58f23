"""The steps of steps.py for Hermitian blocks. They are small, so the plain formulas serve."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.screening import equations
from brpa_mpi.hamiltonian.kernels import BlockKernel
from brpa_mpi.quadrature.interpolation import Interpolation


class BlockSteps:
    """`screening` is L[m, own block, x, y], which starts as 1."""

    def __init__(
        self,
        sums: Array,
        nodes: Interpolation,
        kernel: BlockKernel,
        start: Array | None,
        single: bool,
    ) -> None:
        self._exact, self._nodes, self._blocks = (sums, kernel.matrix), nodes, kernel.blocks
        self.screening = np.zeros_like(sums) + np.eye(kernel.size) if start is None else start
        self.use_precision(np.float32 if single else np.float64)

    def use_precision(self, dtype: type) -> None:
        kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(self.screening) else dtype
        self.screening = self.screening.astype(kind, copy=False)
        self._sums, self._v = (array.astype(kind, copy=False) for array in self._exact)
        self._identity = np.eye(self._blocks.size, dtype=kind)

    def newton_update(self) -> Array:
        """R L for R = 1 - L (1 + V C)."""
        screening = self.screening
        couplings = equations.couplings(self._sums, screening, self._v, self._nodes)
        return (self._identity - screening - screening @ couplings) @ screening

    def inverse_update(self, from_identity: bool, may_linearise: bool) -> Array:
        """(1 + V C)^-1 - L."""
        following = equations.next_screening(self._sums, self.screening, self._v, self._nodes)
        return following - self.screening

    def norms(self, update: Array) -> tuple[float, float]:
        """Of the `update`, and of L - 1."""
        change = self.screening - self._identity
        return self._blocks.dot(update, update) ** 0.5, self._blocks.dot(change, change) ** 0.5
