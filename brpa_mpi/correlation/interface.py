"""The one question that every algorithm answers.

Given orbitals and their energies: what are the direct and exchange energies, and sigma if asked?
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.screening.amplitude_solver import AmplitudeSolver
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.runtime import Runtime


@dataclass(frozen=True)
class Correlation:
    """The answer. Its energies are the same on every rank."""

    direct: float
    exchange: float
    sigma: Array | None = None  # [channel, x, y] of Eq. (sigma_xy): this rank's rows x
    opposite_spin: float | None = None  # the part of `direct` between two channels, if known


# Gives the exchange energy and this rank's part of its sigma, for a request of its own. Collective.
ExchangePart: TypeAlias = Callable[[Request], tuple[float, Array]]


class Algorithm(ABC):
    """One way to answer. An instance serves one SCF run, and may keep grids between cycles."""

    def __init__(self, hamiltonian: Hamiltonian, request: Request, runtime: Runtime) -> None:
        self.hamiltonian = hamiltonian
        self.request = request
        self.runtime = runtime
        self.rows = hamiltonian.rows(runtime.team)  # of sigma
        self.sizes: dict[str, int] = {}  # the grids of the last call, for the log

    @cached_property
    def solver(self) -> AmplitudeSolver:
        """Of steps 1 and 2. Its first use is collective."""
        return AmplitudeSolver(self.hamiltonian.transfer_kernel(self.runtime.team), self.runtime)

    @classmethod
    @abstractmethod
    def cost(cls, work: Workload) -> list[Cost]:
        """The steps of one evaluation. Each frees its arrays before the next."""

    @abstractmethod
    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        """Collective. There is at least one channel; empty and full spins are left out."""


class SeparableAlgorithm(Algorithm):
    """Gives the direct part without the exchange, so that an SCF can evaluate that less often."""

    exchange_ratio = 0.0  # |exchange / direct|, as far as it is known

    @classmethod
    @abstractmethod
    def exchange_share(cls, work: Workload) -> float:
        """The expected share of the exchange in the time of one evaluation."""

    @abstractmethod
    def direct_part(self, channels: Sequence[Channel]) -> tuple[Correlation, ExchangePart]:
        """The direct energy and sigma, and what would give the rest. Collective."""
