"""The iteration for the screening L_m = (1 + V C_m)^-1, whose equations are in equations.py.

`Screening.solve` tries strategies until one ends on the right root. `_iterate` is the loop of one
strategy, and steps.py has its linear algebra, or block_steps.py for a periodic system.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.precision import SINGLE_FROM_SIZE, UNIT_ROUNDOFF
from brpa_mpi.correlation.screening.acfd import Frequencies
from brpa_mpi.correlation.screening.amplitudes import Ring
from brpa_mpi.correlation.screening.block_steps import BlockSteps
from brpa_mpi.correlation.screening.steps import Steps
from brpa_mpi.correlation.screening.survey import Coupling
from brpa_mpi.diis import Diis
from brpa_mpi.errors import ConvergenceError
from brpa_mpi.hamiltonian.kernels import BlockKernel, Kernel
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.stacks import Strips
from brpa_mpi.quadrature.interpolation import Interpolation

# The first steps run in single precision, until this relative error. Later steps remove their
# rounding with the rest of the error.
_SINGLE_UNTIL = 2e-4
_DIVERGED = 30  # times the smallest change so far


@dataclass(frozen=True)
class _Strategy:
    mixing: float
    plain_steps: int  # before DIIS starts
    inverting_steps: float  # that invert 1 + V C; later ones use L for its inverse, by GEMM alone
    most_steps: int
    depth: int = 4  # of DIIS
    quick: bool = False  # may start in single precision


# DIIS can end on a root that does not stabilise. The damped iteration from L = 1 does not, so
# each fallback follows it for longer.
_WARM = _Strategy(0.9, 0, 0, 25, quick=True)
_COLD = (
    _Strategy(0.9, 1, 1, 40, quick=True),
    _Strategy(0.6, 12, np.inf, 150, 8),
    _Strategy(0.5, 300, np.inf, 600, 8),
)


class Screening:
    """Solves for L on one set of orbitals. All methods are collective.

    `sums` is this rank's part of Q[m, x, y]. With `may_round`, L can end in single precision.
    """

    def __init__(
        self,
        sums: Array,
        nodes: Interpolation,
        kernel: Kernel,
        coupling: Coupling,
        runtime: Runtime,
        may_round: bool = False,
    ) -> None:
        self._sums, self._nodes, self._kernel, self._coupling = sums, nodes, kernel, coupling
        self._runtime, self._may_round = runtime, may_round
        self._rows = kernel.rows(runtime.team)
        self.steps = 0

    @cached_property
    def _strips(self) -> Strips:
        return Strips(self._rows, len(self._nodes))

    def _new_steps(self, start: Array | None, single: bool) -> Steps | BlockSteps:
        if isinstance(self._kernel, BlockKernel):
            return BlockSteps(self._sums, self._nodes, self._kernel, start, single)
        return Steps(self._sums, self._nodes, self._kernel, self._strips, start, single)

    def solve(self, error: float, start: Array | None = None, direct: float | None = None) -> Ring:
        """Converge to a relative `error`, from the part `start` of a nearby L, which is lost.

        `direct` is the direct energy, if that is known already.
        """
        attempts = [(_WARM, start)] if start is not None else []
        for strategy, first in attempts + [(strategy, None) for strategy in _COLD]:
            with np.errstate(all="ignore"):
                strip = self._iterate(first, strategy, error)
            if strip is None:
                continue
            screening = strip.astype(self._sums.dtype, copy=False)
            if not isinstance(self._kernel, BlockKernel):
                screening = self._strips.to_part(screening)
            ring = Ring(self._nodes, self._kernel, self._rows, screening)
            ring.direct = self._rows.dot(ring.potential, self._sums) / 2
            if self._is_stabilising(ring.direct, error, direct):
                ring.direct = ring.direct if direct is None else direct
                return ring
        raise ConvergenceError(
            "the RPA screening equations did not end on their stabilising root. The gap "
            f"({self._nodes.lo:.3g}) is too small for this coupling, or the RPA is nearly "
            "unstable. Try a looser tol, unrestricted orbitals, or orbitals with a larger gap"
        )

    def _iterate(self, start: Array | None, strategy: _Strategy, error: float) -> Array | None:
        """This rank's strip of L, or None if the strategy fails."""
        team, size = self._runtime.team, self._kernel.size
        quick = strategy.quick and size >= SINGLE_FROM_SIZE
        single = quick and (start is None or self._may_round)
        steps = self._new_steps(start, single)
        diis, changes = Diis(strategy.depth, strategy.mixing, team.sum, np.float32), [np.inf]
        for step in range(strategy.most_steps):
            self._runtime.poll()
            self.steps += 1
            inverting = step < strategy.inverting_steps
            update = steps.inverse_update(step == 0, quick) if inverting else steps.newton_update()
            change, scale = steps.norms(update)
            if not change <= _DIVERGED * min(changes) + 1e3 * inverting:
                return None
            if step >= strategy.plain_steps:
                steps.screening += diis.move(update)
            else:
                steps.screening += update * (1.0 if strategy.quick else strategy.mixing)
            # What is left after this step, if the last rate of convergence goes on.
            left = change * np.clip(change / changes[-1], 0.1, 1) if step else change
            # Single precision rounds the diagonal of each L, and sums of N products.
            rounding = UNIT_ROUNDOFF * np.sqrt(size) * (np.sqrt(len(self._nodes)) + scale)
            may_end = not single or (self._may_round and rounding <= 0.5 * error * scale)
            if left <= error * scale + 1e-15 * size and may_end:
                return steps.screening
            if single and not may_end and left <= _SINGLE_UNTIL * scale:
                single = False
                steps.use_precision(np.float64)
            changes.append(change + 1e-300)
        return None

    def _is_stabilising(self, direct: float, error: float, integral: float | None) -> bool:
        """Compare the energy with the frequency integral for the same Q_m.

        Another root differs from it by at least the lowest excitation energy.
        """
        size = abs(direct) + 1e-300
        margin = 0.5 * self._coupling.lowest_excitation / self._rows.cells
        margin += 10 * (error + self._nodes.error) * size
        if integral is None:
            frequencies = Frequencies(self._coupling, min(0.1, 0.3 * margin / size))
            integral = frequencies.node_energy(self._rows, self._nodes, self._sums, self._kernel)
        return abs(integral - direct) < margin
