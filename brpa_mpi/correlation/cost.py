"""What one evaluation of the correlation costs, by each algorithm.

Time is in DGEMM flops: seconds on one core, times that core's DGEMM rate. The constants come
from profiles, and `tools/benchmark.py auto plan` holds them against measurements.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brpa_mpi.correlation.interface import Request
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel

# A typical ratio of the highest to the lowest transition, until the spectrum is known.
_TYPICAL_RANGE = 20.0
_MILLISECOND = 4e7


@dataclass(frozen=True)
class Workload:
    """A calculation's sizes, with estimates of its grids."""

    hamiltonian: Hamiltonian
    counts: list[tuple[int, int]]  # occupied and virtual orbitals of each channel
    request: Request
    spins: int
    spectrum: tuple[float, float] | None = None  # the lowest and the highest transition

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
    def needs_loop(self) -> bool:
        """On a grid: whether there is an exchange that does not follow from the direct energy."""
        closed_form = self.diagonal and not self.request.sigma and len(self.counts) == 1
        return self.request.exchange and not closed_form

    @property
    def width(self) -> float:
        """The logarithm of the spectrum's range, on which all grids depend."""
        lo, hi = self.spectrum or (1.0, _TYPICAL_RANGE)
        width = math.log(max(hi / lo, 1.2)) if lo > 0 else math.log(_TYPICAL_RANGE)
        # On a grid, a self-consistent gap is much wider than the reference's.
        return 0.7 * width if self.request.sigma and self.on_grid else width

    @cached_property
    def digits(self) -> float:
        """The logarithm of the correlation energy over the allowed error."""
        per_electron = 0.03
        if isinstance(grid := self.hamiltonian, GridHamiltonian):
            per_electron = 0.02 * float(np.abs(grid.v.diagonal()).mean())
        return math.log(max(per_electron * sum(self.hamiltonian.nelec) / self.request.error, 1e3))

    @property
    def nodes(self) -> int:
        """M."""
        margin = 2.8 if self.screened else 3.9
        return math.ceil((self.digits + margin) * (self.width + 2.2) / math.pi**2)

    @property
    def times(self) -> float:
        """The expected M'. Rounding it would make its square jump."""
        margin = 0.5 if self.request.sigma else 1.1
        return max(2, (self.digits - 3.3) * (self.width + 1.6) / math.pi**2 + margin)

    @property
    def itemsize(self) -> int:
        """Bytes of a number in the exchange loop."""
        return 4 if self.size >= 100 and self.digits < 15 and not self.request.sigma else 8

    @property
    def small(self) -> float:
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

    @property
    def total(self) -> float:
        return self.parallel + self.serial


def cycle_cost(algorithm: str, work: Workload, block_bytes: float = 64e6) -> list[Cost]:
    """The steps of one cycle. Each frees its arrays before the next."""
    if not work.counts:
        return []
    if algorithm == "conventional":
        return [_conventional(work)]
    if algorithm == "contour":
        return [_contour(work)]
    if algorithm == "quintic":
        steps = [_amplitudes(work, explicit=True)] if work.screened else []
        return [*steps, _quintic(work, block_bytes)]
    steps = [_amplitudes(work, explicit=False)]
    if work.needs_loop:
        steps.append(_cubic(work) if algorithm == "cubic" else _quartic(work))
    return steps


def _amplitudes(work: Workload, explicit: bool) -> Cost:
    """Pair sums, screening and the direct part of sigma."""
    n, m, stack = work.size, work.nodes, 8.0 * work.nodes * work.size**2
    if explicit:
        sums = (min(m, 4) + 0.5) * work.pairs * n * (1.3 * n + 150) * work.small
    else:
        sums = (2.5 + 7 * work.request.sigma) * (m + 10) * len(work.counts) * n**3 * work.small**2
    vertices = 12.0 * work.pairs * n * explicit  # in both precisions
    serial = (20 * n**3 * work.on_grid + 3 * _MILLISECOND) + 8 * _MILLISECOND * (not explicit)
    if work.request.amplitudes == "adiabatic":
        solve = 45 * 1.6 * m * n**3 * work.small
        return Cost(sums + solve, serial, vertices + 3.2 * stack, 0, 80.0 * n**2, 1.6 * m)
    if not work.screened:
        return Cost(sums + 4 * m * n**3 * work.small, serial, stack, items=n / 16)
    per_step = (4 if work.diagonal else 6) * m * n**3
    for_exchange = work.request.exchange if explicit else work.needs_loop
    solve = (0.36 * work.digits + 1) * per_step * work.small**2
    if work.request.sigma or work.request.verified:
        held, split = 3.0, 7.0  # stacks beside the Q_m
    elif for_exchange:  # L takes fewer nodes, and single precision
        solve, held, split = 0.5 * solve, 1.5, 4.3
    else:  # the frequency integral alone
        solve, held, split = 0.1 * solve, 1.0, 0.0
    shared, private = vertices + (held + 1) * stack, explicit * stack / 2 + 32.0 * n**2
    return Cost(sums + solve, serial, shared, split * stack, private, n / 16)


def _held_amplitudes(work: Workload) -> float:
    return 8.0 * work.nodes * work.size**2 * (1.6 if work.request.amplitudes == "adiabatic" else 1)


def _times_search(work: Workload) -> float:
    return 0.6 * _MILLISECOND * work.times**2


def _cubic(work: Workload) -> Cost:
    n, times, channels = work.size, work.times, len(work.counts)
    core = (1.2 + 200 / n) * work.nodes**2 * n**3 * work.screened
    if work.diagonal:
        per_block = 2.0 * work.small
    else:
        kernel = work.hamiltonian.kernel.within(1e5 * 3e-5 * math.exp(-work.digits))
        per_block = 0.8 * kernel.cost + 48 if work.request.sigma else 0.48 * kernel.cost + 20
        per_block *= work.itemsize / 8
    blocks = times**2 if work.screened or work.diagonal else times
    singles = 5 * times**2 * work.request.sigma
    loop = channels * (blocks * per_block + singles + 5 * times) * n**3 * (1 + 16 / n)
    tables = channels * 6.0 * work.itemsize * times * n**2
    sums = channels * (16.0 * times + 32) * n**2 * work.request.sigma
    private = sums + 48.0 * n**2 + (0 if work.diagonal else 110e6)  # numba
    shared = _held_amplitudes(work) + tables
    serial, tiles = _times_search(work) + 15 * _MILLISECOND, n / 16 * max(1, n / 1024 + 0.5)
    return Cost(core + loop, serial, shared, 0, private, tiles)


def _quartic(work: Workload) -> Cost:
    n, times = work.size, work.times
    terms = {"first-order": 0.0, "ring": 0.55 * work.nodes, "adiabatic": 1.6 * work.nodes}
    gemms = (
        1 + 2 * terms[work.request.amplitudes] + work.screened + (2 + work.request.sigma) * times
    )
    time = 2.0 * gemms * work.pairs * n**2 * work.itemsize / 8 * (0.9 + 100 / n)
    tables = len(work.counts) * times * n**2 * (1.5 * work.itemsize + 8 * work.request.sigma)
    batch = max(1024, n / 2) * n * work.itemsize * (times + terms[work.request.amplitudes] + 5)
    shared = _held_amplitudes(work) + work.itemsize * terms["ring"] * n**2 * work.screened
    private = tables + max(batch, 20.0 * times * n**2) + 24.0 * n**2
    items = max(1, work.pairs / max(1024, n / 2))
    return Cost(time, _times_search(work), shared, 0, private, items)


def _quintic(work: Workload, block_bytes: float) -> Cost:
    n, request, hamiltonian = work.size, work.request, work.hamiltonian
    vertices = 8.0 * work.pairs * n
    integrals = sum(hamiltonian.vertex_cost(*count) for count in work.counts)
    if not request.exchange:
        return Cost(integrals, 0, 2 * vertices)
    like = sum((occupied * virtual) ** 2 for occupied, virtual in work.counts)
    couples = work.pairs**2 if request.sigma else (like if work.screened else work.pairs**2) / 2
    gemms = {"first-order": 1, "ring": 2, "adiabatic": 1 + work.nodes}[request.amplitudes]
    single = request.amplitudes == "ring" and not request.sigma and work.itemsize == 4
    time = couples * (
        (gemms + request.sigma) * (1.2 if single else 2.3) * n + 250 + 400 * request.sigma
    )
    ring = request.amplitudes == "ring"
    time += ring * min(work.nodes, 6) * work.pairs * n**2 * (1.0 if single else 2.3) * work.small
    if request.sigma:
        integrals += sum(hamiltonian.vertex_cost(sum(c), sum(c)) for c in work.counts)
    occupied, virtual = np.max(work.counts, axis=0).tolist()
    block = min(block_bytes, 8.0 * min(occupied * virtual, max(1024, virtual)) * max(n, virtual))
    shared = (
        vertices * (2 + 0.5 * (not single) if ring else 1 + (not work.on_grid))
        + min(2 * block_bytes, 4 * vertices) * request.sigma
    )
    calls = 0.25 * _MILLISECOND * occupied * len(work.counts) ** 2
    private = 3 * block + 1.5 * _held_amplitudes(work) * work.screened
    return Cost(
        time + integrals + calls, 0, shared, 2 * vertices * request.sigma, private, occupied
    )


def _conventional(work: Workload) -> Cost:
    """Table I of the paper, for spatial orbitals."""
    passes = 1 + work.digits * work.screened
    calls = 0.03 * _MILLISECOND * work.pairs * len(work.counts)
    time = passes * (4.0 * work.pairs**2 * work.size * (2 + 200 / work.size) + calls)
    vertices = 8.0 * work.pairs * work.size * work.screened
    return Cost(time, 0, vertices, 19 * vertices, 7 * vertices + 40.0 * work.size**2, work.size / 2)


def _contour(work: Workload) -> Cost:
    """Table I of the paper, in complex arithmetic with conjugate symmetry."""
    n, first = work.size, 2 * work.nodes
    second = 1.7 * first
    transform = 4 * work.hamiltonian.kernel.cost + 500
    outer = (
        second**2 * (30 * first + transform) if work.screened else first * (50 * second + transform)
    )
    time = (len(work.counts) * outer * work.request.exchange + 60 * first * work.digits) * n**3
    stacks = 5 * second * len(work.counts) + (12 if work.screened else 5) * first
    history = 19 * 16.0 * first * n**2 * work.screened
    return Cost(time, 0, 0, history, 16.0 * stacks * n**2 + 110e6, n)
