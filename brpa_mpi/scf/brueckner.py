"""Rank 0's part of the correlated cycle: from sigma to the next orbitals."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Channel, Correlation
from brpa_mpi.errors import ConvergenceError, SolutionError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.hartree_fock import Determinant, determinant
from brpa_mpi.scf.mixing import Caution, Mixer

_CAUTIONS = (Caution(), Caution(0.5, 0.1), Caution(0.2, 0.4))
_PATIENCE = 8
# Far from convergence, the correlation may have this many times the final error.
ROUGHER = 100


def is_far(history: Sequence[Cycle], tol: float) -> bool:
    """Whether the next cycle's residual should still dwarf the error of rough grids."""
    residuals = [cycle.residual for cycle in history if cycle.stage == "correlated"]
    return min(residuals, default=np.inf) > 100 * ROUGHER * tol


def self_energy(sigma: Array, channel: Channel, blocks: str) -> Array:
    """The Hermitian Sigma of Eq. (main); BCC2 keeps its occupied-virtual blocks alone."""
    occupied, virtual = channel.occupied, channel.virtual
    coupling = virtual @ (virtual.T @ sigma @ occupied) @ occupied.T
    half = coupling if blocks == "occupied-virtual" else (sigma + coupling) / 2
    return half + half.T


class BruecknerCycle:
    """Holds the orbitals that the next evaluation of the correlation works on."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        active: space.ActiveSpace,
        start: Orbitals,
        blocks: str,
        tol: float,
        log: logging.Logger,
    ) -> None:
        self._hamiltonian, self._active, self._blocks = hamiltonian, active, blocks
        self._tol, self._log = tol, log
        self._cautions = iter(_CAUTIONS)
        self._mixer = self._new_mixer(active.project(space.matrices(start)), next(self._cautions))
        self._last_energy, self._clock = np.nan, time.perf_counter()
        self.state: Determinant = determinant(hamiltonian, start)
        self.self_energy = np.zeros_like(self.state.focks)
        self.converged = False

    def _new_mixer(self, focks: Array, caution: Caution) -> Mixer:
        return Mixer(focks, self._active.electrons, caution, _PATIENCE)

    def absorb(self, channels: Sequence[Channel], correlation: Correlation, rough: bool) -> Cycle:
        """Judge convergence, which needs a steady energy and a small residual, or else step."""
        nelec = self._hamiltonian.nelec
        for channel, sigma in zip(channels, correlation.sigma or [], strict=True):
            self.self_energy[channel.spin] = self_energy(sigma, channel, self._blocks)
        output = self._active.project(self.state.focks + self.self_energy)
        residual = self._mixer.residual(output) / np.sqrt(sum(nelec))
        energy = self.state.energy + correlation.direct + correlation.exchange
        change, self._last_energy = energy - self._last_energy, energy
        gap = space.gap(self.state.orbitals, nelec)
        steady = abs(change) <= 0.3 * self._tol * sum(nelec)
        self.converged = residual <= self._tol and steady and not rough
        if not self.converged:
            self._mixer.step(output)
            if self._mixer.stalled:
                self.retreat(ConvergenceError(f"the residual stalls at {residual:.1e}"))
            else:
                self._move()
        start, self._clock = self._clock, time.perf_counter()
        return Cycle("correlated", energy, change, residual, gap, self._clock - start)

    def _move(self) -> None:
        orbitals = self._active.orbitals(self._mixer.focks)
        self.state = determinant(self._hamiltonian, orbitals)

    def retreat(self, cause: SolutionError) -> None:
        """Go back to the best orbitals so far, and on from there more gently."""
        caution = next(self._cautions, None)
        if caution is None:
            raise type(cause)(
                f"the SCF did not converge, even with damping and a level shift: {cause}. "
                "A one-shot method, or a looser tol, may still serve"
            )
        self._log.warning("    %s; going on with %s", str(cause).split(". ")[0], caution)
        self._mixer = self._new_mixer(self._mixer.best, caution)
        self._last_energy = np.nan
        self._move()
