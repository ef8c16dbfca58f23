"""The sizes of a calculation, from which each step and each algorithm estimates its own cost.

Time is in DGEMM flops: seconds on one core, times that core's DGEMM rate. The constants come
from profiles, and `tools/benchmarks/benchmark.py auto plan` holds them against measurements.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brpa_mpi.budget import EARLY_CYCLE_FACTOR
from brpa_mpi.correlation.locality import Locality
from brpa_mpi.correlation.request import Channel, Request, transition_range
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel

# A typical ratio of the highest to the lowest transition, until the spectrum is known.
_TYPICAL_RANGE = 20.0
# A square with 1 / P of the pairs has sqrt(2 / P) of the sites on its sides; whole tiles add some.
_REGION_SIDES = 1.6
MILLISECOND = 4e7  # of Python overhead, in DGEMM flops


class Transitions(NamedTuple):
    """What the costs need to know of the reference's orbitals."""

    lowest: float
    highest: float
    locality: Locality | None = None  # on a grid, with a gap

    @classmethod
    def of(cls, channels: Sequence[Channel], on_grid: bool = True) -> "Transitions":
        lowest, highest = transition_range(channels)
        return cls(lowest, highest, Locality.of(channels) if on_grid and lowest > 0 else None)


@dataclass(frozen=True)
class Workload:
    """A calculation's sizes, with estimates of its grids."""

    hamiltonian: Hamiltonian
    counts: list[tuple[int, int]]  # occupied and virtual orbitals of each channel
    request: Request
    spins: int
    spectrum: Transitions | None = None
    max_memory: float = math.inf  # bytes for one rank

    def given(self, channels: Sequence[Channel]) -> "Workload":
        """With what these orbitals tell, if there are any."""
        return replace(self, spectrum=Transitions.of(channels, self.on_grid)) if channels else self

    @property
    def locality(self) -> Locality | None:
        return self.spectrum.locality if self.spectrum else None

    def reach(self, size: float) -> int:
        """How many sites a cluster reaches with a density matrix above `size`; all, if unknown."""
        return self.locality.reach(size, self.size) if self.locality else self.size

    @property
    def resolution(self) -> float:
        """The allowed error for each site, over the size of V."""
        v = float(np.abs(self.hamiltonian.kernel.diagonal).max()) or 1.0
        return min(self.request.error / self.size / v, 1e-3)

    @property
    def on_grid(self) -> bool:
        return isinstance(self.hamiltonian, GridHamiltonian)

    @property
    def size(self) -> int:
        """N: the sites, or the auxiliary functions."""
        return self.hamiltonian.kernel.size

    @property
    def pairs(self) -> int:
        return sum(occupied * virtual for occupied, virtual in self.counts)

    @property
    def screened(self) -> bool:
        return self.request.amplitudes != "first-order"

    @property
    def diagonal(self) -> bool:
        return isinstance(self.hamiltonian.kernel, DiagonalKernel)

    @property
    def _reference_range(self) -> float:
        lo, hi = self.spectrum[:2] if self.spectrum else (1.0, _TYPICAL_RANGE)
        return math.log(max(hi / lo, 1.2)) if lo > 0 else math.log(_TYPICAL_RANGE)

    @property
    def log_range(self) -> float:
        """The logarithm of the spectrum's range, on which all grids depend."""
        width = self._reference_range
        if not (self.request.sigma and self.on_grid):
            return width
        # A self-consistent gap is much wider than the reference's, and with a long-ranged V it
        # hardly closes as a metal grows.
        return 0.7 * width if self.diagonal else min(0.7 * width, 2.0 + 0.18 * width)

    @cached_property
    def energy(self) -> float:
        """A typical size of the direct energy."""
        per_electron = 0.03
        if isinstance(grid := self.hamiltonian, GridHamiltonian):
            per_electron = 0.02 * float(np.abs(grid.kernel.diagonal).mean())
        return per_electron * sum(self.hamiltonian.nelec)

    @property
    def digits(self) -> float:
        """The logarithm of the correlation energy over the allowed error."""
        return math.log(max(self.energy / self.request.error, 1e3))

    @property
    def stack_bytes(self) -> float:
        """Of one matrix for each node."""
        return 8.0 * self.nodes * self.size**2

    @property
    def nodes(self) -> int:
        """M. The first cycle of an SCF needs fewer digits, but on the reference's spectrum."""
        digits = self.digits + (2.8 if self.screened else 3.9)
        nodes = digits * (self.log_range + 2.2) / math.pi**2
        if not self.request.sigma:
            return math.ceil(nodes)
        early = (digits - math.log(EARLY_CYCLE_FACTOR)) * (self._reference_range + 2.2) / math.pi**2
        return round(max(nodes, early))

    @property
    def times(self) -> float:
        """The expected M'. Rounding it would make its square jump."""
        margin = 0.5 if self.request.sigma else 1.1
        return max(2, (self.digits - 3.3) * (self.log_range + 1.6) / math.pi**2 + margin)

    @property
    def blas_slowdown(self) -> float:
        """How much slower than its best BLAS runs on matrices of size N."""
        return 1 + 150 / self.size


@dataclass(frozen=True)
class Cost:
    parallel: float = 0.0  # time that ranks share
    serial: float = 0.0
    shared_bytes: float = 0.0  # once on each node
    split_bytes: float = 0.0  # divided among the ranks
    private_bytes: float = 0.0  # on each rank
    items: float = math.inf  # the most ranks that can share the time
    region_bytes: float = 0.0  # for all sites, of which a rank needs those of a region of pairs
    moved_bytes: float = 0.0  # divided copies in another layout, which a lone rank does not need

    @property
    def total(self) -> float:
        return self.parallel + self.serial

    def bytes_on(self, counted: int, ranks: int) -> float:
        """Of one node with `counted` ranks, out of so many `ranks` in all."""
        region = self.region_bytes * min(1.0, _REGION_SIDES / math.sqrt(ranks))
        divided = self.split_bytes + self.moved_bytes * (ranks > 1)
        own = self.private_bytes + divided / ranks + region
        return self.shared_bytes + counted * own

    def __add__(self, other: "Cost") -> "Cost":
        """Of two pieces of work whose arrays are held together."""
        sums = map(operator.add, astuple(self), astuple(other))
        return replace(Cost(*sums), items=min(self.items, other.items))
