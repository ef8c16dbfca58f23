"""The screening at the nodes: L_m = (1 + V C_m)^-1 with C_m = sum_n L_n^T Q_n / (w_m + w_n).

Every rank owns some rows of all L_m, so the work and the DIIS history shrink with the ranks,
however few the nodes are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.correlation.precision import UNIT_ROUNDOFF, without_dust
from brpa_mpi.correlation.screening.acfd import Frequencies
from brpa_mpi.correlation.screening.survey import Coupling
from brpa_mpi.diis import Diis
from brpa_mpi.errors import ConvergenceError
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel import linalg
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.threads import serial_lapack
from brpa_mpi.quadrature.interpolation import Interpolation

DIIS_DEPTH = 4
_ROWS_PER_BLOCK = 128
# Beyond this many ranks, blocks shrink rather than leave ranks idle. Only rounding then differs.
_MOST_IDLE = 4
# The first steps run in single precision, until this relative error. Later steps remove their
# rounding with the rest of the error.
_ROUGH_UNTIL, _ROUGH_FROM_SIZE = 2e-4, 100
# Spectral radii of V C_m. Below the first, a Newton step converges as fast without its factor L;
# below the second, a linear start is as good as the inverse.
_WEAK, _MODERATE = 0.15, 0.5


@dataclass(frozen=True)
class _Strategy:
    mixing: float
    plain_steps: int  # before DIIS starts
    exact_steps: float  # that invert 1 + V C; later ones use L for its inverse, by GEMM alone
    most_steps: int
    depth: int = DIIS_DEPTH


# DIIS can end on a root that does not stabilise. The damped iteration from L = 1 does not, so
# each fallback follows it for longer.
_WARM = _Strategy(0.9, 0, 0, 25)
_COLD = (
    _Strategy(0.9, 1, 1, 40),
    _Strategy(0.6, 12, np.inf, 150, 8),
    _Strategy(0.5, 300, np.inf, 600, 8),
)


class Screening:
    """Solves for L on one set of orbitals. All methods are collective.

    `sums` gives Q[m, rows, :] for the rows of this rank.
    """

    def __init__(
        self,
        sums: Callable[[slice], Array],
        nodes: Interpolation,
        kernel: Kernel,
        coupling: Coupling,
        run: Runtime,
    ) -> None:
        self._nodes, self._kernel, self._coupling = nodes, kernel, coupling
        self._runtime, self._team = run, run.team
        # Each product covers one block, so that its rounding does not depend on the ranks.
        self._width = even_width(kernel.size, _ROWS_PER_BLOCK)
        self._width += self._width % 2  # BLAS is slower on an odd number of rows
        if self._team.size > max(kernel.size / self._width, _MOST_IDLE):
            self._width = math.ceil(kernel.size / self._team.size)
        own = self._team.own_blocks(kernel.size, self._width)
        self.rows = slice(own[0].start, own[-1].stop) if own else slice(0, 0)
        self._identity = np.eye(self.rows.stop - self.rows.start, kernel.size, self.rows.start)
        self._sums, shape = sums(self.rows), (len(nodes), kernel.size, kernel.size)
        self.screening = self._team.shared.zeros(shape)  # L
        self._single = self._team.shared.zeros(shape, np.float32)  # L again
        self._may_round = False
        self.direct = np.nan
        self.steps = 0

    @cached_property
    def _scratch(self) -> Array:
        return self._team.shared.zeros(self.screening.shape)

    @cached_property
    def _single_scratch(self) -> Array:
        return self._team.shared.zeros(self.screening.shape, np.float32)

    @cached_property
    def _single_sums(self) -> Array:
        return self._sums.astype(np.float32)

    def solve(
        self,
        error: float,
        start: Array | None = None,
        known: float | None = None,
        may_round: bool = False,
    ) -> None:
        """Converge to a relative `error`; `start` holds this rank's rows of a nearby L.

        `known` is the direct energy. With `may_round`, L can end in single precision.
        """
        self._may_round = may_round
        cold = np.broadcast_to(self._identity, self._sums.shape)
        attempts = [(_WARM, start)] if start is not None else []
        for strategy, first in attempts + [(strategy, cold) for strategy in _COLD]:
            with np.errstate(all="ignore"):
                converged = self._iterate(first, strategy, error)
            if converged and self._is_stabilising(error, known):
                return
        raise ConvergenceError(
            "the RPA screening equations did not end on their stabilising root. The gap "
            f"({self._nodes.lo:.3g}) is too small for this coupling, or the RPA is nearly "
            "unstable. Try a looser tol, unrestricted orbitals, or orbitals with a larger gap"
        )

    def _publish(self, target: Array, rows: Array) -> None:
        self._team.shared.synchronise(target)
        target[:, self.rows] = rows
        self._team.shared.assemble(target, np.s_[:, self.rows])

    def _iterate(self, first: Array, strategy: _Strategy, error: float) -> bool:
        diis = Diis(strategy.depth, strategy.mixing, self._team.sum, np.float32)
        changes = [np.inf]
        quick = strategy in (_WARM, _COLD[0]) and self._kernel.size >= _ROUGH_FROM_SIZE
        rough = quick and (strategy is not _WARM or self._may_round)
        mine: Array = np.array(first, np.float32 if rough else float, order="C")
        for step in range(strategy.most_steps):
            self._runtime.poll()
            self.steps += 1
            exact = step < strategy.exact_steps
            coupled = self._couple(mine, from_identity=exact and step == 0)
            if step == 0:
                radii = self._spectral_radii(coupled) if quick else np.full(len(mine), np.inf)
            update = (self._exact_update if exact else self._newton_update)(mine, coupled, radii)
            flat = update.reshape(-1)
            middle = mine[len(mine) // 2] - self._identity  # a typical L - 1
            squares = np.array([flat @ flat, len(mine) * np.vdot(middle, middle)], dtype=float)
            change, scale = np.sqrt(self._team.sum(squares))
            if not change <= 30 * min(changes) + 1e3 * exact:
                return False
            if step >= strategy.plain_steps:
                mine += diis.move(update)
            else:
                mine += update * (1.0 if strategy.exact_steps == 1 else strategy.mixing)
            # What is left after this step, if the last rate of convergence goes on.
            left = change * np.clip(change / changes[-1], 0.1, 1) if len(changes) > 1 else change
            # Single precision rounds the diagonal of each L, and sums of N products.
            rounding = UNIT_ROUNDOFF * np.sqrt(self._kernel.size) * (np.sqrt(len(mine)) + scale)
            may_end = not rough or (self._may_round and rounding <= 0.5 * error * scale)
            if left <= error * scale + 1e-15 * self._kernel.size and may_end:
                self._publish(self.screening, mine)
                return True
            rough = rough and (may_end or left > _ROUGH_UNTIL * scale)
            mine = mine if rough else mine.astype(float, copy=False)
            changes.append(change + 1e-300)
        return False

    def _couple(self, mine: Array, from_identity: bool) -> Array:
        """(V C_m)^T = sum_n Q_n L_n V / (w_m + w_n), on every rank, as precise as `mine`."""
        self._publish(self._single, mine)
        if mine.dtype == np.float32:
            sums, screening, coupled = self._single_sums, self._single, self._single_scratch
        else:
            self._publish(self.screening, mine)
            sums, screening, coupled = self._sums, self.screening, self._scratch
        cauchy = self._nodes.cauchy.astype(mine.dtype)
        self._team.shared.synchronise(coupled)
        for part in blocks(mine.shape[1], self._width):  # 4 M N^3
            products = sums[:, part] if from_identity else sums[:, part] @ screening
            mixed = coupled[:, self.rows][:, part].swapaxes(0, 1)
            np.matmul(cauchy, self._kernel.apply_right(products).swapaxes(0, 1), out=mixed)
            without_dust(mixed)
        return self._team.shared.assemble(coupled, np.s_[:, self.rows])

    def _spectral_radii(self, coupled: Array) -> Array:
        """Of each V C_m, by a few power steps. They decide only how fast the iteration is."""
        radii = np.zeros(len(coupled))
        with serial_lapack():
            for m in self._team.deal(range(len(coupled))):
                vector = np.sin(np.arange(self._kernel.size, dtype=coupled.dtype) ** 2)
                for _ in range(8):
                    vector = coupled[m] @ (vector / (np.linalg.norm(vector) + 1e-30))
                radii[m] = np.linalg.norm(vector)
        return self._team.sum(radii).round(2)

    def _newton_update(self, mine: Array, coupled: Array, radii: Array) -> Array:
        """R L for R = 1 - L (1 + V C). It only sets a direction, so single precision serves."""
        update = np.empty(mine.shape, np.float32)
        for m, part in product(range(len(mine)), blocks(mine.shape[1], self._width)):
            residual = mine[m, part] @ coupled[m].T  # 2 N^3
            residual += mine[m, part]
            residual.reshape(-1)[self.rows.start + part.start :: self._kernel.size + 1] -= 1
            residual = without_dust(np.negative(residual, dtype=np.float32))
            if radii[m] <= _WEAK:
                update[m, part] = residual
            else:
                without_dust(np.matmul(residual, self._single[m], out=update[m, part]))  # 2 N^3
        return update

    def _exact_update(self, mine: Array, coupled: Array, radii: Array) -> Array:
        """(1 + V C)^-1 - L. The inverses are split over the nodes."""
        if radii.max() <= _MODERATE:  # only from L = 1: the secant of 1 / (1 + c) serves
            slopes = -1 / (1 + (radii + radii.max()) / 2)
            factors = slopes.astype(mine.dtype)[:, None, None]
            return np.multiply(coupled[:, :, self.rows].mT, factors, order="C")
        rows = Rows(self._team, self._kernel.size)
        matrices = rows.part(coupled.mT) + rows.identity().astype(coupled.dtype)
        return rows.whole(linalg.inverses(rows, matrices))[:, self.rows] - mine

    def _is_stabilising(self, error: float, integral: float | None) -> bool:
        """Compare the energy with the frequency integral for the same Q_m.

        Another root differs from it by at least the lowest excitation energy.
        """
        coupled = self._kernel.apply_right(self._sums)  # Q V
        pairs = zip(self.screening[:, self.rows], coupled, strict=True)
        self.direct = self._team.total(sum(np.vdot(x - self._identity, y) for x, y in pairs)) / 2
        size = abs(self.direct) + 1e-300
        margin = 0.5 * self._coupling.lowest_excitation + 10 * (error + self._nodes.error) * size
        if integral is None:
            self._publish(self._scratch, coupled)
            frequencies = Frequencies(self._coupling, min(0.1, 0.3 * margin / size))
            integral = frequencies.node_energy(self._team, self._nodes, self._scratch, self._kernel)
        return abs(integral - self.direct) < margin
