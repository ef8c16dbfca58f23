"""A run's memory and time before it starts, and the refusal of one that cannot fit."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from brpa_mpi.correlation.algorithms import BY_NAME, PRODUCTION, choose_algorithm, cycle_cost
from brpa_mpi.correlation.workload import Cost, Transitions
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.job.spectrum import estimate_spectrum
from brpa_mpi.models.outline import GridOutline
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.parallel.linalg import diagonalisation_flops
from brpa_mpi.parallel.resources import format_bytes, node_memory
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf.hartree_fock_cost import hartree_fock_cost
from brpa_mpi.scf.held_exchange import holds_exchange
from brpa_mpi.scf.mixing import history_depth
from brpa_mpi.scf.setup import Setup

# Python with NumPy, SciPy, HDF5 and MPI. A node loads their libraries once.
_INTERPRETER = Cost(shared_bytes=58e6, private_bytes=55e6)
_START_SECONDS = 1.0
# DGEMM flops in the time that a node takes to receive one byte: 40 Gflop/s over 100 Gbit/s.
_FLOPS_PER_BYTE = 3.2
_EARLY_SAVING = 0.65  # early cycles run on coarser grids, and the gap grows
_HELD_EVALUATIONS = 2.0  # of an exchange that is held: a coarse one, and one or two fine ones
_EXCHANGE_STEP = 1  # in the cost of an algorithm that can hold its exchange
# For a Brueckner cycle: the flops over N^3 of the products around Sigma, which the rows divide, and
# the whole matrices that a node receives for them.
_BRUECKNER_PRODUCTS, _BRUECKNER_GATHERED = 38.0, 24
# On a grid, the flops over N^2 that more ranks do not shorten: rank 0 builds h and V, and each
# rank's products read whole matrices. They follow the fit of tools/cluster/projection.py.
_BUILDING_FLOPS, _UNSPLIT_CYCLE_FLOPS = 4000.0, 1300.0
WORTHWHILE_EFFICIENCY = 0.5
_MOST_RANKS = 2**16


class Plan:
    """Predictions for `ranks` ranks of one thread each, `per_node` of them on a node."""

    def __init__(
        self,
        setup: Setup,
        ranks: int,
        per_node: int,
        max_memory: float = math.inf,
        spectrum: Transitions | None = None,
        algorithm: str | None = None,
        scalapack: bool = False,
    ) -> None:
        self._setup, self._ranks, self._per_node = setup, ranks, per_node
        self._scalapack, sigma = scalapack, setup.request.sigma
        work = self._work = replace(setup.workload, spectrum=spectrum, max_memory=max_memory)
        self.algorithm, self.cycles, self._steps = "none", 0, []
        if setup.method.amplitudes:
            self.algorithm = choose_algorithm(algorithm or setup.options.algorithm, work)
            self.cycles = round(0.5 * work.digits) if sigma else 1
            self._steps = cycle_cost(self.algorithm, work)
        # How often each step runs, in units of a cycle on the final grids.
        self._repeats = [self.cycles * (_EARLY_SAVING if sigma else 1)] * len(self._steps)
        self.holds_exchange = bool(
            sigma and self._steps and holds_exchange(BY_NAME[self.algorithm], work)
        )
        if self.holds_exchange:
            held = replace(work, request=replace(work.request, held=True))
            self._steps = cycle_cost(self.algorithm, held)
            self._repeats[_EXCHANGE_STEP] = _HELD_EVALUATIONS
        self._hartree_fock = hartree_fock_cost(work, setup.breaks_symmetry)
        self._is_periodic = isinstance(setup.hamiltonian, PeriodicHamiltonian)
        mesh = setup.hamiltonian.mesh
        self._copies = 2 * len(mesh) if mesh else 1  # of a real matrix, in each of the SCF's

    def _peak(self, ranks_counted: int) -> float:
        """Whole matrices are on a node once, and those that the SCF works on are split by rows."""
        setup, ranks, sigma = self._setup, self._ranks, self._setup.request.sigma
        elements = setup.spins * setup.hamiltonian.size**2 * self._copies
        matrix, depth = 8.0 * elements, history_depth(elements)
        shared, private = setup.hamiltonian.memory(ranks)
        always = _INTERPRETER + Cost(
            shared_bytes=shared + matrix * (1 + 2 * sigma + 2 * self.holds_exchange),
            split_bytes=3 * matrix,
            private_bytes=private,
        )
        diagonalisation = Cost(shared_bytes=4 * matrix)  # LAPACK's copies and workspace
        hartree_fock = Cost() if self._is_periodic else self._hartree_fock.work
        if isinstance(molecule := setup.hamiltonian, MolecularHamiltonian):
            stored, own = molecule.mean_field_memory(ranks)
            hartree_fock += Cost(shared_bytes=stored, private_bytes=own)
        history = Cost(split_bytes=matrix * (6 + 2 * min(depth, self.cycles)) * sigma)
        steps = [hartree_fock, *(step + history for step in [*self._steps, diagonalisation])]
        return max((always + step).bytes_on(ranks_counted, ranks) for step in steps)

    @property
    def rank_bytes(self) -> float:
        """The resident size of rank 0, which counts the node's shared arrays in full."""
        return self._peak(1)

    @property
    def node_bytes(self) -> float:
        return self._peak(self._per_node)

    def time_by_part(self, ranks: int, per_node: int) -> dict[str, float]:
        """In DGEMM flops, for the whole run."""
        hamiltonian, spins = self._setup.hamiltonian, self._setup.spins
        size, cycles = hamiltonian.size, self.cycles * self._setup.request.sigma
        split, serial = spins * _BRUECKNER_PRODUCTS * cycles * size**3 / min(ranks, size), 0.0
        steps = list(zip(self._steps, self._repeats, strict=True))
        diagonalisations = [(size, cycles)]
        if hamiltonian.mesh:  # rank 0 has the matrices of the cycle
            split, serial = 0.0, 2 * self._copies * spins * _BRUECKNER_PRODUCTS * cycles * size**3
        if mean_field := hamiltonian.mean_field_cost(ranks):
            split, serial = split + mean_field[0], serial + mean_field[1]
        else:
            steps.append((self._hartree_fock.work, 1))
            diagonalisations += self._hartree_fock.diagonalisations
            if self._work.on_grid:
                serial = (_BUILDING_FLOPS + self.cycles * _UNSPLIT_CYCLE_FLOPS) * size**2
            else:
                serial = (self._hartree_fock.fock_matrices + cycles) * 120.0 * size**4
        for step, repeats in steps:
            split += repeats * step.parallel * _largest_share(step.items, ranks)
            serial += repeats * step.serial
        diagonalising = sum(
            count * diagonalisation_flops(order, ranks, per_node, self._scalapack, spins)
            for order, count in diagonalisations
        )
        return {
            "split over ranks": split,
            "diagonalisation": diagonalising,
            "on rank 0": serial,
            "between nodes": _FLOPS_PER_BYTE * self._received_bytes(math.ceil(ranks / per_node)),
        }

    def _received_bytes(self, nodes: int) -> float:
        """By one node in the whole run."""
        work, sigma = self._work, self._setup.request.sigma
        gathered = work.spins * _BRUECKNER_GATHERED * self.cycles * sigma
        matrices: float = gathered * self._setup.hamiltonian.size**2
        if self._is_periodic:  # its steps exchange little but their blocks of L
            return 8.0 * matrices * self._copies * (1 - 1 / nodes)
        if self._steps and work.screened:
            # A step of the screening refills, twice, the matrices that the node's strips meet.
            # The exchange then needs all M of them.
            met = min(work.nodes, work.nodes / nodes + 1)
            exchanges = _HELD_EVALUATIONS if self.holds_exchange else self.cycles
            screening = self._repeats[0] * 2 * 0.6 * work.digits * met
            matrices += (screening + exchanges * work.nodes) * work.size**2
        return (8.0 * matrices + self._hartree_fock.gathered_bytes) * (1 - 1 / nodes)

    def _seconds_on(self, ranks: int, per_node: int, rate: float) -> float:
        return _START_SECONDS + sum(self.time_by_part(ranks, per_node).values()) / rate

    def seconds(self, rate: float) -> float:
        """On cores of this DGEMM `rate`."""
        return self._seconds_on(self._ranks, self._per_node, rate)

    def efficiency(self, rate: float) -> float:
        """The time on one rank, over the time on these ranks times their number."""
        return self._efficiency_on(self._ranks, self._per_node, rate)

    def _efficiency_on(self, ranks: int, per_node: int, rate: float) -> float:
        return self._seconds_on(1, 1, rate) / (ranks * self._seconds_on(ranks, per_node, rate))

    def most_useful_ranks(self, rate: float, per_node: int | None) -> int:
        """The largest power of two that keeps WORTHWHILE_EFFICIENCY. None means one node."""
        ranks = 2
        while ranks <= _MOST_RANKS:
            on_a_node = min(ranks, per_node or ranks)
            if self._efficiency_on(ranks, on_a_node, rate) < WORTHWHILE_EFFICIENCY:
                break
            ranks *= 2
        return ranks // 2


def _largest_share(items: float, ranks: int) -> float:
    """Of the work, for the rank that gets the most of so many equal items."""
    if math.isinf(items):
        return 1 / ranks
    whole = max(math.ceil(items), 1)
    return math.ceil(whole / ranks) / whole


def dgemm_rate(size: int = 1200) -> float:
    """Flops a second on one core: the best of three products."""
    left, right = np.random.default_rng(0).random((2, size, size))
    product, seconds = np.empty_like(left), []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.perf_counter()
            np.matmul(left, right, out=product)
            seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)


def memory_for_rank(team: Team, max_memory: float | None) -> float:
    """Bytes for one rank: `max_memory`, or its share of the node. The same on all. Collective."""
    return max_memory or min(team.gather(node_memory()[0] / team.node_size))


def admission(setup: Setup, runtime: Runtime, max_memory: float | None) -> Callable[[], None]:
    """`admit`, for when it is known that there is work to do."""
    return partial(admit, setup, runtime.team, max_memory)


def admit(setup: Setup, team: Team, max_memory: float | None) -> None:
    """Raises InputError, with what would fit, if the run cannot. Collective."""
    for_rank, spectrum = memory_for_rank(team, max_memory), None
    # A small job is not kept waiting for the estimate, and a broken symmetry widens the gap.
    if isinstance(setup.hamiltonian, GridOutline) and not setup.breaks_symmetry:
        spectrum = team.on_root(lambda: estimate_spectrum(setup))
    per_node = max(team.gather(team.node_size))
    limit, source = min(team.gather(node_memory()))

    def fits(plan: Plan) -> bool:
        return plan.rank_bytes <= max_memory if max_memory else plan.node_bytes <= limit

    def plan_for(ranks: int, per_node: int, algorithm: str | None = None) -> Plan:
        return Plan(setup, ranks, per_node, for_rank, spectrum, algorithm)

    plan = plan_for(team.size, per_node)
    if fits(plan):
        return
    if max_memory:
        need, allowed = plan.rank_bytes, f"max_memory is {format_bytes(max_memory)}"
        ways = [f"--max-memory {math.ceil(1.1e-6 * need)}MB"]
    else:
        need, allowed = plan.node_bytes, f"{source} is {format_bytes(limit)}"
        ways = [f"{format_bytes(1.1 * need)} a node"]
    layouts = (
        (nodes * count, count)
        for nodes in (2**power for power in range(9))
        for count in sorted({per_node, (per_node + 1) // 2, 1}, reverse=True)
    )
    if layout := next((layout for layout in layouts if fits(plan_for(*layout))), None):
        ways.append("{} ranks with {} on a node".format(*layout))
    others = tuple(PRODUCTION) if setup.workload.on_grid and setup.method.amplitudes else ()
    ways += [f"--algorithm {a}" for a in others if fits(plan_for(team.size, per_node, a))]
    raise InputError(
        f"this job needs about {format_bytes(need)} of memory on each "
        f"{'rank' if max_memory else 'node'}, but {allowed}. "
        f"It would fit with {', or with '.join(ways)}"
    )
