"""The cycle of a self-consistent method: from orbitals to Sigma, and on to the next orbitals."""

import time
from dataclasses import dataclass, replace

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.interface import Algorithm, Correlation, SeparableAlgorithm
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.errors import ConvergenceError, SolutionError
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import Cycle, HeldExchange, Snapshot
from brpa_mpi.scf import space
from brpa_mpi.scf.held_exchange import ExchangeModel, holds_exchange
from brpa_mpi.scf.mixing import DAMPINGS, Damping, Mixer
from brpa_mpi.scf.response import expected_response
from brpa_mpi.scf.setup import Setup

_PATIENCE = 8  # cycles without progress that count as a stall
_EARLY_ABOVE = 100  # times the error of an early cycle: the next residual should still dwarf it
_RESPONSE_ERROR = 0.02  # of the residual, about what a cycle gains at best


def self_energy(rows: Rows, sigma: Array, channel: Channel, blocks: str) -> Array:
    """Sigma = (sigma + (1 - rho) sigma rho) / 2 + its transpose, Eq. (main), in parts.

    BCC2 keeps the occupied-virtual blocks alone.
    """
    occupied, virtual = channel.occupied, channel.virtual
    sigma_vo = space.matrix_elements(rows, virtual, sigma, occupied)
    coupling = (
        rows.part(virtual) @ rows.resized(virtual.shape[-1]).whole(sigma_vo) @ adjoint(occupied)
    )
    half = coupling if blocks == "occupied-virtual" else (sigma + coupling) / 2
    return half + rows.transposed(half)


@dataclass(frozen=True)
class Evaluation:
    """The correlation on a cycle's orbitals, and this rank's part of the Sigma that it gives."""

    correlation: Correlation
    self_energy: Array
    residual: float  # |f0 + Sigma - F|, for an electron
    accurate: bool  # enough for the last cycle
    before_renewal: Array | None = None  # Sigma with the exchange that was held until now


class BruecknerCycle:
    """One cycle is `evaluate`, then `advance`. Methods are collective."""

    def __init__(
        self,
        setup: Setup,
        algorithm: Algorithm,
        active: space.ActiveSpace,
        start: Snapshot,
    ) -> None:
        self._setup, self._algorithm, self._active = setup, algorithm, active
        self._hamiltonian, self._rows = setup.hamiltonian, active.site_rows
        self._tol, self._electrons = setup.options.tol, sum(setup.hamiltonian.nelec)
        self._dampings = iter(DAMPINGS)
        focks = active.project(space.matrices(self._rows, start.orbitals))
        self._mixer = self._new_mixer(focks, next(self._dampings))
        self._anticipates = setup.workload.on_grid  # where a Fock matrix costs next to nothing
        residuals = [cycle.residual for cycle in start.history if cycle.stage == "correlated"]
        self._least_residual = min(residuals, default=np.inf)
        self._last_energy, self._clock = np.nan, time.perf_counter()
        weight = 2 / len(focks) / self._electrons
        self._exchange = ExchangeModel(self._rows, self._tol, weight, start.held)
        self._holds_exchange = holds_exchange(type(algorithm), setup.workload)
        self.state = space.determinant(self._hamiltonian, self._rows, start.orbitals)
        self.converged = False

    @property
    def held(self) -> HeldExchange | None:
        return self._exchange.held

    def _new_mixer(self, focks: Array, damping: Damping) -> Mixer:
        return Mixer(self._active.rows, focks, self._active.electrons, damping, _PATIENCE)

    def evaluate(self) -> Evaluation:
        """The correlation and Sigma on the present orbitals."""
        space.require_gap(self.state.orbitals, self._hamiltonian.nelec)
        self.channels = self._active.channels(self.state.orbitals, self.state.focks)
        early = bool(self._least_residual > _EARLY_ABOVE * budget.EARLY_CYCLE_FACTOR * self._tol)
        self._algorithm.request = self._request(early)
        if self._holds_exchange:
            return self._with_held_exchange(early)
        return self._evaluation(self._algorithm(self.channels), accurate=not early)

    def _request(self, early: bool) -> Request:
        final = self._setup.request
        error = final.error * (budget.EARLY_CYCLE_FACTOR if early else 1)
        return replace(final, error=error, early=early)

    def _with_held_exchange(self, early: bool) -> Evaluation:
        assert isinstance(self._algorithm, SeparableAlgorithm)
        model, runtime = self._exchange, self._algorithm.runtime
        direct, exchange_part = self._algorithm.direct_part(self.channels)
        error = model.error(direct)
        accurate = model.is_accurate(error, early)
        estimate = self._evaluation(model.completed(direct), accurate and not early)
        gap = space.least_transition(self.state.orbitals, self._hamiltonian.nelec)
        due = model.is_due(error, estimate.residual, gap, self._algorithm.exchange_ratio)
        interrupted = runtime.resume_from is not None
        if not runtime.team.broadcast(interrupted or (due and not accurate)):
            return estimate
        coarse = early or model.held is None
        model.hold(direct, *exchange_part(replace(self._request(coarse), held=True)), coarse)
        renewed = self._evaluation(model.completed(direct), accurate=not coarse)
        return replace(renewed, before_renewal=estimate.self_energy)

    def _evaluation(self, correlation: Correlation, accurate: bool) -> Evaluation:
        assert correlation.sigma is not None
        total, blocks = np.zeros_like(self.state.focks), self._setup.method.self_energy
        for channel, sigma in zip(self.channels, correlation.sigma, strict=True):
            total[channel.spin] = self_energy(self._rows, sigma, channel, blocks)
        residual = self._mixer.residual(self._active.project(self.state.focks + total))
        return Evaluation(correlation, total, residual / np.sqrt(self._electrons), accurate)

    def advance(self, found: Evaluation) -> Cycle:
        """Judge convergence, which needs a steady energy and a small residual, or else step."""
        energy = self.state.energy + found.correlation.direct + found.correlation.exchange
        change, self._last_energy = energy - self._last_energy, energy
        gap = space.gap(self.state.orbitals, self._hamiltonian.nelec)
        steady = abs(change) <= budget.SELF_CONSISTENCY.allowed(self._tol) * self._electrons
        verdict = found.residual <= self._tol and steady and found.accurate
        self.converged = self._rows.team.broadcast(verdict)
        self._least_residual = min(self._least_residual, found.residual)
        if not self.converged:
            self._step(found)
        start, self._clock = self._clock, time.perf_counter()
        cycle = Cycle("correlated", energy, change, found.residual, gap, self._clock - start)
        return self._rows.team.broadcast(cycle)

    def _step(self, found: Evaluation) -> None:
        output = self._output(found.self_energy)
        if found.before_renewal is None:
            self._mixer.step(output)
        else:
            self._mixer.step_after_jump(output, self._output(found.before_renewal))
        if self._mixer.stalled:
            self.retreat(ConvergenceError(f"the residual stalls at {found.residual:.1e}"))
        else:
            self._move()

    def _output(self, self_energy: Array) -> Array:
        """The Fock matrix that the cycle heads for, in the active space."""
        focks = self.state.focks + self_energy
        if self._anticipates:
            error = _RESPONSE_ERROR * self._mixer.residual(self._active.project(focks))
            focks += expected_response(self._hamiltonian, self._rows, self.channels, focks, error)
        return self._active.project(focks)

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
        log = self._algorithm.runtime.log
        log.warning("    %s; going on with %s", str(cause).split(". ")[0], damping)
        self._mixer = self._new_mixer(self._mixer.best, damping)
        self._last_energy, self._anticipates = np.nan, False
        self._move()
