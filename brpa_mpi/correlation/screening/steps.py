"""The linear algebra of one step towards the screening. Each rank has a strip of all the L_m."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.precision import flush_denormals
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.stacks import Strips
from brpa_mpi.quadrature.interpolation import Interpolation

# Below this spectral radius of V C_m, a linear start is as good as the inverse.
_WEAK_COUPLING = 0.5
_POWER_STEPS = 8  # for that radius, which needs one digit


class Steps:
    """The state of one iteration: `screening` is this rank's strip of L, which starts as 1."""

    def __init__(
        self,
        sums: Array,
        nodes: Interpolation,
        kernel: Kernel,
        strips: Strips,
        start: Array | None,
        single: bool,
    ) -> None:
        self._nodes, self._exact_kernel, self._strips = nodes, kernel, strips
        self._rows, self._team, self._diagonal = strips.rows, strips.rows.team, strips.diagonal()
        self._exact_sums = strips.from_part(sums)
        if start is None:
            self.screening = np.zeros(self._exact_sums.shape, np.float32)
            self.screening[self._diagonal] = 1
        else:
            self.screening = strips.from_part(start)
        self._single_stack = self._team.shared.empty(strips.shape, np.float32)
        self.use_precision(np.float32 if single else np.float64)

    def use_precision(self, dtype: type) -> None:
        self.screening = self.screening.astype(dtype, copy=False)
        self._sums: Array = self._exact_sums.astype(dtype, copy=False)
        self._kernel = self._exact_kernel.in_precision(dtype, self._rows)
        self._stack = self._work = self._single_stack  # lets the old ones go first
        self._work = self._team.shared.empty(self._strips.shape, dtype)
        if dtype is np.float64:
            self._stack = self._team.shared.empty(self._strips.shape)

    def _couplings(self, from_identity: bool = False) -> Array:
        """(V C_m)^T = sum_n Q_n L_n V / (w_m + w_n), of which this rank's part is valid."""
        strips, products = self._strips, self._strips.view(self._work)
        screening = strips.publish(self.screening, self._stack)
        self._team.shared.synchronise(self._work)
        for n, _, place in strips.blocks():  # 4 M N^3
            product = self._sums[place] if from_identity else self._sums[place] @ screening[n]
            products[place] = self._kernel.apply_right(product)
        part, cauchy = strips.gather_rows(self._work), self._nodes.cauchy.astype(products.dtype)
        for _, place in self._rows.blocks():
            block = part[:, place].swapaxes(0, 1)
            block[:] = flush_denormals(cauchy @ block)
        return self._work

    def newton_update(self) -> Array:
        """R L for R = 1 - L (1 + V C). It only sets a direction, so single precision serves."""
        couplings = self._strips.gather_matrices(self._couplings())
        if self._stack is not self._single_stack:
            self._strips.publish(self.screening, self._single_stack)
        update = np.empty(self.screening.shape, np.float32)
        for m, rows, place in self._strips.blocks():
            residual = self.screening[place] @ couplings[m].T  # 2 M N^3
            residual += self.screening[place]
            residual.reshape(-1)[rows.start :: self._rows.size + 1] -= 1
            residual = flush_denormals(np.negative(residual, dtype=np.float32))
            flush_denormals(np.matmul(residual, self._single_stack[m], out=update[place]))
        return update

    def inverse_update(self, from_identity: bool, may_linearise: bool) -> Array:
        """(1 + V C)^-1 - L."""
        rows = self._rows
        couplings = rows.transposed(rows.part(self._couplings(from_identity)))
        if may_linearise and (radii := self._spectral_radii(couplings)).max() <= _WEAK_COUPLING:
            slopes = -1 / (1 + (radii + radii.max()) / 2)  # the secant of 1 / (1 + c) from L = 1
            return self._strips.from_part(couplings * slopes.astype(couplings.dtype)[:, None, None])
        couplings += rows.identity()
        return self._strips.from_part(linalg.inverses(rows, couplings)) - self.screening

    def _spectral_radii(self, couplings: Array) -> Array:
        """Of each V C_m, by the power method. They decide only how fast the iteration is."""
        vectors = np.sin(np.arange(self._rows.size, dtype=couplings.dtype) ** 2)
        for _ in range(_POWER_STEPS):
            vectors = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
            vectors = self._rows.vector(np.vecdot(couplings, vectors[..., None, :]))
        return np.linalg.norm(vectors, axis=-1).astype(float).round(2)

    def norms(self, update: Array) -> tuple[float, float]:
        """Of the `update`, and of L - 1 as judged by the middle node."""
        count, size, _ = self._strips.shape
        squares = np.array([np.vecdot(update, update).sum(dtype=float), 0.0])
        for m, rows, place in self._strips.blocks():
            if m == count // 2:
                change = self.screening[place] - np.eye(rows.stop - rows.start, size, rows.start)
                squares[1] += count * np.vdot(change, change)
        return tuple(np.sqrt(self._team.sum(squares)))
