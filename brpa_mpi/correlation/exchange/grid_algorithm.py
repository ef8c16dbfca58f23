"""What the cubic and the quartic algorithm share: all but the exchange loop."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.hypercontraction import Core
from brpa_mpi.correlation.exchange.times import choose_times, error_transfer, exchange_ratio
from brpa_mpi.correlation.interface import Algorithm, Channel, Correlation, Request, pack
from brpa_mpi.correlation.pairs.laplace import LaplacePairs
from brpa_mpi.correlation.precision import precision_for
from brpa_mpi.correlation.screening.amplitude_solver import AmplitudeSolver, require_accuracy
from brpa_mpi.correlation.screening.amplitudes import Amplitudes
from brpa_mpi.correlation.screening.direct_sigma import direct_sigma
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.coarse_times import CoarseTimes
from brpa_mpi.quadrature.interpolation import Interpolation

# Shares of the error budget: the coarse times; and each of skipped pairs and single precision.
_TIMES_SHARE, _NEGLECT_SHARE = 0.4, 0.1
# Terms of both signs make up the exchange, so a small total is no reason for a coarser grid.
_LEAST_EXCHANGE = 0.05
# Even in the first cycle of an SCF, coarser times cost more in further cycles than they save.
_COARSEST_TIMES = 5e-3


@dataclass(frozen=True)
class ExchangeTask:
    """The exchange of all channels, and what it may neglect."""

    label: str
    core: Core
    channels: Sequence[Channel]
    sigma: bool
    dtype: type
    negligible: float  # energy that may be left out
    size: float  # of the energy, for relative errors

    @property
    def negligible_fraction(self) -> float:
        return self.negligible / self.size

    def pack(self, parts: Sequence[tuple[float, Array | None]]) -> Array:
        """The flat result from each channel's energy and sigma."""
        sigma = [matrix for _, matrix in parts if matrix is not None]
        return pack([sum(energy for energy, _ in parts)], sigma)


@dataclass(frozen=True)
class _KeptTimes:
    times: CoarseTimes
    nodes: Interpolation
    target: float


class LaplaceAlgorithm(Algorithm):
    """For grid Hamiltonians, in O(N^2) memory."""

    def __init__(self, hamiltonian: Hamiltonian, request: Request, runtime: Runtime) -> None:
        super().__init__(hamiltonian, request, runtime)
        self._solver = AmplitudeSolver(hamiltonian.kernel, request, runtime)
        self._grid: _KeptTimes | None = None
        self._exchange_ratio = 0.0  # |exchange / direct|, as far as it is known

    @abstractmethod
    def exchange(self, task: ExchangeTask) -> Array:
        """The exchange energy, followed by sigma[channel, x, y] if asked. Collective."""

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        kernel = self.hamiltonian.kernel
        # With V on the sites alone (ib|ja) = (ia|jb): exchange cancels the equal-spin direct part.
        cancels = isinstance(kernel, DiagonalKernel) and len(channels) == 1
        needs_loop = self.request.sigma or (self.request.exchange and not cancels)
        if needs_loop and not self._exchange_ratio:
            with self.runtime.timed("exchange"):
                estimate = exchange_ratio(kernel, channels, self.runtime.team)
            self._exchange_ratio = max(estimate, _LEAST_EXCHANGE)
        pairs = LaplacePairs(channels, self.runtime)
        amplitudes = self._solver(pairs, self.request.error, self._exchange_ratio)
        self.sizes = dict(self._solver.sizes)
        if not needs_loop:
            exchange = -amplitudes.direct / channels[0].weight if self.request.exchange else 0.0
            return Correlation(amplitudes.direct, exchange)
        with self.runtime.timed("exchange"):
            totals = self._checked_exchange(amplitudes, channels)
        if not self.request.sigma:
            return Correlation(amplitudes.direct, float(totals[0]))
        with self.runtime.timed("direct sigma"):
            sigma = np.array(direct_sigma(amplitudes, channels, self.runtime))
        sigma += totals[1:].reshape(sigma.shape)
        return Correlation(amplitudes.direct, float(totals[0]), list(sigma))

    def _checked_exchange(self, amplitudes: Amplitudes, channels: Sequence[Channel]) -> Array:
        """Choose times for the expected size of the exchange, and again if it turns out larger."""
        direct = abs(amplitudes.direct) + 1e-300
        allowed = _TIMES_SHARE * self.request.error
        for label in ("exchange", "refined exchange"):
            size = self._exchange_ratio * direct
            grid = self._times(amplitudes, channels, allowed / size)
            self.sizes["times"] = len(grid.times)
            negligible = _NEGLECT_SHARE * self.request.error
            dtype = precision_for(self.request, self.hamiltonian.size, size, 2 * negligible)
            core = Core(amplitudes, grid)
            task = ExchangeTask(label, core, channels, self.request.sigma, dtype, negligible, size)
            totals = self.exchange(task)
            if abs(totals[0]) <= 1.5 * size:
                break
            self._exchange_ratio, self._grid = abs(totals[0]) / direct, None
        reached = error_transfer(amplitudes) * grid.error * size
        require_accuracy("the exchange energy", reached, 1.5 * allowed)
        return totals

    def _times(
        self, amplitudes: Amplitudes, channels: Sequence[Channel], error: float
    ) -> CoarseTimes:
        """Times for a relative `error` in the exchange. They stay while they and the nodes do."""
        # A small system has few transitions to average over, and its times cost little.
        # Single elements of sigma average least.
        size = self.hamiltonian.size
        caution = 1 + (50 / size) ** 2 + self.request.sigma * (25 / size) ** 4
        target = min(error / error_transfer(amplitudes), _COARSEST_TIMES) / caution
        kept = self._grid
        if kept is None or kept.nodes is not amplitudes.nodes or kept.target > 1.4 * target:
            times = self.runtime.decide(lambda: choose_times(amplitudes, channels, target))
            kept = self._grid = _KeptTimes(times, amplitudes.nodes, target)
        return kept.times
