"""The inner iteration x <- x - R(x), made to end on the stabilising root."""

from collections.abc import Callable

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.request import Request
from brpa_mpi.correlation.screening.acfd import acfd_energy
from brpa_mpi.correlation.screening.survey import survey
from brpa_mpi.diis import Diis
from brpa_mpi.errors import ConvergenceError
from brpa_mpi.hamiltonian.kernels import Kernel

Residual = Callable[[Array, float], Array]  # (x, strength of V) -> R; collective

_MOST_STEPS = 250


class InnerSolver:
    """A small residual proves nothing, so the energy is held against the frequency integral."""

    def __init__(self, pairs: Pairs, kernel: Kernel, request: Request) -> None:
        self._runtime, team = pairs.runtime, pairs.runtime.team
        self.coupling = survey(pairs, kernel, screened=True)
        self.error = budget.relative_error(
            budget.INNER_LOOP.allowed(request.error), self.coupling.energy
        )
        self.expected_energy = acfd_energy(pairs, kernel, self.coupling, self.error)
        static = pairs.rows.whole(pairs.sums(lambda w: 1 / w[None], 1e-2)[0][0])
        self._g = team.on_root(lambda: float(np.linalg.norm(kernel.apply(static), 2)))
        self._margin = 0.5 * self.coupling.lowest_excitation + request.error
        self.steps = 0

    def solve(self, residual: Residual, start: Array, energy: Callable[[Array], float]) -> Array:
        """First at full strength; failing that, follow the root up from weak coupling."""
        gradual = np.geomspace(0.5 / (1 + self._g), 1, 2 + int(np.log2(1 + self._g)))
        for strengths in (np.ones(1), gradual):
            x = start.copy()
            with np.errstate(all="ignore"):
                converged = all(self._iterate(residual, x, strength) for strength in strengths)
            if converged and abs(energy(x) - self.expected_energy) < self._margin:
                return x
        raise ConvergenceError(
            "the paper's inner iteration did not end on the stabilising root of the RPA "
            f"equations: the coupling g = {self._g:.3g} is too strong for it. Try algorithm auto"
        )

    def _iterate(self, residual: Residual, x: Array, strength: float) -> bool:
        """DIIS with the step 1 / (1 + g). Each rank holds a slab of its history."""
        team = self._runtime.team
        flat = x.reshape(-1).view(float)
        own = team.slab(len(flat))
        diis = Diis(8 if self._g < 8 else 24, 1 / (1 + strength * self._g), team.sum)
        error = self.error if strength == 1 else 1e-4
        for _ in range(_MOST_STEPS):
            self._runtime.poll()
            self.steps += 1
            r = residual(x, strength).reshape(-1).view(float)[own]
            size, scale = np.sqrt(team.sum(np.array([r @ r, flat[own] @ flat[own]])))
            if not np.isfinite(size) or size <= error * scale:
                return bool(np.isfinite(size))
            move = np.zeros_like(flat)
            move[own] = diis.move(-r)
            flat += team.sum(move)
        return False
