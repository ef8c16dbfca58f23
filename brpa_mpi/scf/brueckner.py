"""The step of a self-consistent method from sigma to the next orbitals."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Correlation
from brpa_mpi.correlation.request import Channel
from brpa_mpi.errors import ConvergenceError, SolutionError
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.mixing import Damping, Mixer
from brpa_mpi.scf.setup import Setup

_DAMPINGS = (Damping(), Damping(0.5, 0.1), Damping(0.2, 0.4))  # each serves if the last stalls
_PATIENCE = 8  # cycles without progress that count as a stall


def is_far(history: Sequence[Cycle], tol: float) -> bool:
    """Whether the next cycle's residual should still dwarf the error of rough grids."""
    residuals = [cycle.residual for cycle in history if cycle.stage == "correlated"]
    return min(residuals, default=np.inf) > 100 * budget.EARLY_CYCLE_FACTOR * tol


def self_energy(rows: Rows, sigma: Array, channel: Channel, blocks: str) -> Array:
    """Sigma = (sigma + (1 - rho) sigma rho) / 2 + its transpose, Eq. (main), in parts.

    BCC2 keeps the occupied-virtual blocks alone.
    """
    occupied, virtual = channel.occupied, channel.virtual
    sigma_vo = space.matrix_elements(rows, virtual, sigma, occupied)
    coupling = rows.part(virtual) @ rows.resized(virtual.shape[1]).whole(sigma_vo) @ occupied.T
    half = coupling if blocks == "occupied-virtual" else (sigma + coupling) / 2
    return half + rows.transposed(half)


class BruecknerCycle:
    """Holds the orbitals that the next evaluation of the correlation works on. Collective."""

    def __init__(
        self, setup: Setup, active: space.ActiveSpace, start: Orbitals, log: logging.Logger
    ) -> None:
        self._hamiltonian, self._active, self._rows = setup.hamiltonian, active, active.site_rows
        self._blocks, self._tol, self._log = setup.method.self_energy, setup.options.tol, log
        self._dampings = iter(_DAMPINGS)
        focks = active.project(space.matrices(self._rows, start))
        self._mixer = self._new_mixer(focks, next(self._dampings))
        self._last_energy, self._clock = np.nan, time.perf_counter()
        self.state = space.determinant(self._hamiltonian, self._rows, start)
        self.self_energy = np.zeros_like(self.state.focks)
        self.converged = False

    def _new_mixer(self, focks: Array, damping: Damping) -> Mixer:
        return Mixer(self._active.rows, focks, self._active.electrons, damping, _PATIENCE)

    def absorb(self, channels: Sequence[Channel], correlation: Correlation, rough: bool) -> Cycle:
        """Judge convergence, which needs a steady energy and a small residual, or else step."""
        nelec, rows = self._hamiltonian.nelec, self._rows
        assert correlation.sigma is not None
        for channel, sigma in zip(channels, correlation.sigma, strict=True):
            self.self_energy[channel.spin] = self_energy(rows, sigma, channel, self._blocks)
        output = self._active.project(self.state.focks + self.self_energy)
        residual = self._mixer.residual(output) / np.sqrt(sum(nelec))
        energy = self.state.energy + correlation.direct + correlation.exchange
        change, self._last_energy = energy - self._last_energy, energy
        gap = space.gap(self.state.orbitals, nelec)
        steady = abs(change) <= budget.SELF_CONSISTENCY.allowed(self._tol) * sum(nelec)
        self.converged = rows.team.broadcast(residual <= self._tol and steady and not rough)
        if not self.converged:
            self._mixer.step(output)
            if self._mixer.stalled:
                self.retreat(ConvergenceError(f"the residual stalls at {residual:.1e}"))
            else:
                self._move()
        start, self._clock = self._clock, time.perf_counter()
        seconds = self._clock - start
        return rows.team.broadcast(Cycle("correlated", energy, change, residual, gap, seconds))

    def _move(self) -> None:
        orbitals = self._active.orbitals(self._mixer.focks)
        self.state = space.determinant(self._hamiltonian, self._rows, orbitals)

    def retreat(self, cause: SolutionError) -> None:
        """Go back to the best orbitals so far, and on from there more gently."""
        damping = next(self._dampings, None)
        if damping is None:
            raise type(cause)(
                f"the SCF did not converge, even with damping and a level shift: {cause}. "
                "A one-shot method, or a looser tol, may still serve"
            )
        self._log.warning("    %s; going on with %s", str(cause).split(". ")[0], damping)
        self._mixer = self._new_mixer(self._mixer.best, damping)
        self._last_energy = np.nan
        self._move()
