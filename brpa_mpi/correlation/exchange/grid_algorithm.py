"""What the algorithms for grid Hamiltonians share: all but the exchange loop."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.hypercontraction import Core
from brpa_mpi.correlation.exchange.times import choose_times, exchange_ratio, times_sensitivity
from brpa_mpi.correlation.interface import Correlation, ExchangePart, SeparableAlgorithm
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.laplace import LaplacePairs
from brpa_mpi.correlation.precision import precision_for
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.screening.amplitude_solver import AmplitudeSolver
from brpa_mpi.correlation.screening.amplitudes import Amplitudes
from brpa_mpi.correlation.screening.direct_sigma import direct_sigma, direct_sigma_cost
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel
from brpa_mpi.parallel.runtime import Runtime, Sums
from brpa_mpi.quadrature.coarse_times import CoarseTimes
from brpa_mpi.quadrature.interpolation import Interpolation

# Terms of both signs make up the exchange, so a small total is no reason for a coarser grid.
_LEAST_EXCHANGE = 0.05
# Even in the first cycle of an SCF, coarser times cost more in further cycles than they save.
_COARSEST_TIMES = 5e-3
_TIMES_KEPT_WITHIN = 1.4  # of the accuracy that a later cycle needs


def needs_loop(request: Request, kernel: Kernel, channels: int) -> bool:
    """With V on the sites alone (ib|ja) = (ia|jb), so the exchange follows from the direct part."""
    closed_form = isinstance(kernel, DiagonalKernel) and channels == 1 and not request.sigma
    return request.exchange and not closed_form


def loop_precision(request: Request, sites: int, exchange: float) -> type:
    """Of the loop for an `exchange` energy of about this size."""
    return precision_for(request, sites, exchange, budget.ROUNDING.allowed(request.error))


@dataclass(frozen=True)
class ExchangeTask:
    """The exchange of all channels, and what it may neglect."""

    label: str
    core: Core
    channels: Sequence[Channel]
    sigma: bool
    dtype: type
    error: float  # the whole budget of the correlation
    size: float  # of the exchange energy, for relative errors

    def relative_error(self, source: budget.Source) -> float:
        return source.allowed(self.error) / self.size


@dataclass(frozen=True)
class _KeptTimes:
    times: CoarseTimes
    nodes: Interpolation
    target: float


class GridAlgorithm(SeparableAlgorithm):
    """For grid Hamiltonians, in O(N^2) memory."""

    def __init__(self, hamiltonian: Hamiltonian, request: Request, runtime: Runtime) -> None:
        super().__init__(hamiltonian, request, runtime)
        self._grid: _KeptTimes | None = None

    @abstractmethod
    def exchange_loop(self, task: ExchangeTask) -> Sums:
        """The exchange energy, and if asked this rank's part of sigma. Collective."""

    @classmethod
    @abstractmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        """Of `exchange_loop`, on numbers of `itemsize` bytes."""

    def pairs(self, channels: Sequence[Channel]) -> Pairs:
        return LaplacePairs(channels, self.runtime)

    def direct_sigma(self, amplitudes: Amplitudes, channels: Sequence[Channel]) -> Array:
        """This rank's part. Collective."""
        return direct_sigma(amplitudes, channels, self.runtime)

    def transitions_for_times(self, channels: Sequence[Channel]) -> Sequence[Channel]:
        """The orbitals whose transitions the coarse times are fitted to."""
        return channels

    def estimate_exchange_ratio(self, channels: Sequence[Channel]) -> float:
        """|exchange / direct| before either is known. Collective."""
        return exchange_ratio(self.hamiltonian.kernel, channels, self.rows)

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        loops = needs_loop(work.request, work.hamiltonian.kernel, len(work.counts))
        steps = [AmplitudeSolver.cost(work, LaplacePairs.cost(work), loops)]
        if loops:
            dtype = loop_precision(work.request, work.size, _LEAST_EXCHANGE * work.energy)
            steps.append(cls.loop_cost(work, np.dtype(dtype).itemsize))
        return steps + [direct_sigma_cost(work)] * work.request.sigma

    @classmethod
    def exchange_share(cls, work: Workload) -> float:
        times = [step.total for step in cls.cost(work)]
        return times[1] / sum(times)

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        direct, exchange_part = self.direct_part(channels)
        if not needs_loop(self.request, self.hamiltonian.kernel, len(channels)):
            exchange = -direct.direct / channels[0].weight if self.request.exchange else 0.0
            return replace(direct, exchange=exchange)
        exchange, sigma = exchange_part(self.request)
        total = None if direct.sigma is None else direct.sigma + sigma
        return replace(direct, exchange=exchange, sigma=total)

    def direct_part(self, channels: Sequence[Channel]) -> tuple[Correlation, ExchangePart]:
        request, kernel, runtime = self.request, self.hamiltonian.kernel, self.runtime
        if needs_loop(request, kernel, len(channels)) and not self.exchange_ratio:
            with runtime.timed("exchange"):
                estimate = self.estimate_exchange_ratio(channels)
            self.exchange_ratio = max(estimate, _LEAST_EXCHANGE)
        amplitudes = self.solver(self.pairs(channels), request, self.exchange_ratio)
        self.sizes, sigma = dict(self.solver.sizes), None
        if request.sigma:
            with runtime.timed("direct sigma"):
                sigma = self.direct_sigma(amplitudes, channels)
        exchange_part = partial(self._exchange, amplitudes, channels)
        return Correlation(amplitudes.direct, 0.0, sigma, amplitudes.opposite_spin), exchange_part

    def _exchange(
        self, amplitudes: Amplitudes, channels: Sequence[Channel], request: Request
    ) -> tuple[float, Array]:
        """Choose times for the expected size of the exchange, and again if it turns out larger."""
        direct, allowed = abs(amplitudes.direct) + 1e-300, budget.TIMES.allowed(request.error)
        name = "exchange"
        if request.held:  # a stored loop must not serve an evaluation of another accuracy
            name = "coarse held exchange" if request.early else "held exchange"
        for label in (name, f"refined {name}"):
            size = self.exchange_ratio * direct
            with self.runtime.timed("exchange"):
                grid = self._times(amplitudes, channels, allowed / size, request.sigma)
                self.sizes["times"] = len(grid.times)
                core, dtype = Core(amplitudes, grid), loop_precision(request, self.rows.order, size)
                task = ExchangeTask(
                    label, core, channels, request.sigma, dtype, request.error, size
                )
                (energy,), sigma = self.exchange_loop(task)
            if abs(energy) <= budget.EXCHANGE_SURPRISE * size:
                break
            self.exchange_ratio, self._grid = abs(energy) / direct, None
        reached = times_sensitivity(amplitudes) * grid.error * size
        budget.require_accuracy("the exchange energy", reached, budget.EXCHANGE_SURPRISE * allowed)
        return float(energy), sigma

    def _times(
        self, amplitudes: Amplitudes, channels: Sequence[Channel], error: float, sigma: bool
    ) -> CoarseTimes:
        """Times for a relative `error` in the exchange. They stay while they and the nodes do."""
        target = min(error / times_sensitivity(amplitudes), _COARSEST_TIMES)
        target /= budget.times_safety(self.rows.order, sigma)
        kept = self._grid
        if (
            kept is None
            or kept.nodes is not amplitudes.nodes
            or kept.target > _TIMES_KEPT_WITHIN * target
        ):
            times = choose_times(
                amplitudes, self.transitions_for_times(channels), target, self.runtime
            )
            kept = self._grid = _KeptTimes(times, amplitudes.nodes, target)
        return kept.times
