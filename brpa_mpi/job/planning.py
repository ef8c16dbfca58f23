"""A run's memory and time before it starts, and the refusal of one that cannot fit."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from brpa_mpi.correlation.algorithms import PRODUCTION, choose_algorithm, cycle_cost
from brpa_mpi.correlation.request import transition_range
from brpa_mpi.correlation.workload import Cost
from brpa_mpi.errors import InputError
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.parallel.resources import format_bytes, node_memory
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.scf import space
from brpa_mpi.scf.mixing import history_depth
from brpa_mpi.scf.setup import Setup

_INTERPRETER_BYTES = 110e6  # Python with NumPy, SciPy, HDF5 and MPI
_START_SECONDS = 1.0
# DGEMM flops in the time that a node takes to exchange one byte: 40 Gflop/s over 5 GB/s.
_FLOPS_PER_BYTE = 8.0


class Plan:
    """Predictions for `ranks` ranks of one thread each, `per_node` of them on a node."""

    def __init__(
        self,
        setup: Setup,
        ranks: int,
        per_node: int,
        max_memory: float = math.inf,
        spectrum: tuple[float, float] | None = None,
        algorithm: str | None = None,
    ) -> None:
        self._setup, self._ranks, self._per_node = setup, ranks, per_node
        work = self._work = replace(setup.workload, spectrum=spectrum, max_memory=max_memory)
        self.algorithm, self.cycles, self._steps = "none", 0, []
        if setup.method.amplitudes:
            self.algorithm = choose_algorithm(algorithm or setup.options.algorithm, work)
            self.cycles = round(0.5 * work.digits) if setup.request.sigma else 1
            self._steps = cycle_cost(self.algorithm, work)

        matrix = 8.0 * setup.spins * setup.hamiltonian.size**2
        depth = history_depth(setup.spins * setup.hamiltonian.size**2)
        # Rank 0 alone holds the SCF's matrices and their history.
        self._hartree_fock = Cost(private_bytes=matrix * (12 + min(depth, 8)))
        if isinstance(molecule := setup.hamiltonian, MolecularHamiltonian):
            stored, own = molecule.mean_field_memory(ranks)
            stored += self._hartree_fock.private_bytes
            self._hartree_fock = Cost(*molecule.mean_field_cost(ranks), stored, ranks * own)
        self._root = matrix * (6 + 2 * min(depth, self.cycles)) * setup.request.sigma
        shared, private = setup.hamiltonian.memory(ranks)
        self._shared = shared + matrix * (1 + 2 * setup.request.sigma)
        self._private = _INTERPRETER_BYTES + private + 3 * matrix

    def _peak(self, ranks_counted: int) -> float:
        def step_bytes(step: Cost) -> float:
            own = step.private_bytes + step.split_bytes / self._ranks
            return step.shared_bytes + ranks_counted * own + self._root

        scf = self._hartree_fock
        first = scf.private_bytes + scf.shared_bytes + ranks_counted * scf.split_bytes / self._ranks
        peak = max([first, *map(step_bytes, self._steps)])
        return self._shared + ranks_counted * self._private + peak

    @property
    def rank_bytes(self) -> float:
        """The resident size of rank 0, which counts the node's shared arrays in full."""
        return self._peak(1)

    @property
    def node_bytes(self) -> float:
        return self._peak(self._per_node)

    def time_by_part(self) -> dict[str, float]:
        """In DGEMM flops, for the whole run."""
        hamiltonian, work = self._setup.hamiltonian, self._work
        diagonalisation = 18.0 * self._setup.spins * hamiltonian.size**3
        scf = self._hartree_fock  # a molecule has its own estimate
        fock = 0.0 if work.on_grid or scf.total else 120.0 * hamiltonian.size**4
        on_root = scf.serial + (8 + self.cycles) * (diagonalisation + fock)
        shared = sum(step.parallel / min(self._ranks, max(step.items, 1)) for step in self._steps)
        # The screening refills two stacks of M matrices in each step; an allreduce sends twice.
        traffic = 2 * 2 * 8.0 * work.nodes * work.size**2 * 0.6 * work.digits * work.screened
        # Early cycles run on coarser grids, and the gap grows.
        cycles = self.cycles * (0.65 if self._setup.request.sigma else 1)
        serial = sum(step.serial for step in self._steps)
        return {
            "split over ranks": cycles * shared + scf.parallel,
            "on rank 0": on_root + self.cycles * serial,
            "between nodes": cycles * traffic * _FLOPS_PER_BYTE * (self._ranks > self._per_node),
        }

    def seconds(self, rate: float) -> float:
        return _START_SECONDS + sum(self.time_by_part().values()) / rate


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


def estimate_spectrum(setup: Setup) -> tuple[float, float] | None:
    """The range of transitions after one Hartree-Fock step, for a grid Hamiltonian."""
    hamiltonian = setup.hamiltonian
    if not setup.workload.on_grid or not setup.workload.counts:
        return None
    rows = Rows(Team(), hamiltonian.size)
    guess = space.diagonalise(rows, np.array(hamiltonian.guesses()[0][: setup.spins]))
    orbitals = space.diagonalise(rows, space.determinant(hamiltonian, rows, guess).focks)
    if not space.has_gap(orbitals, hamiltonian.nelec, 1e-5):
        return None
    active = space.ActiveSpace(Team(), orbitals, hamiltonian.nelec, setup.options.frozen)
    return transition_range(active.channels(orbitals))


def memory_for_rank(team: Team, max_memory: float | None) -> float:
    """Bytes for one rank: `max_memory`, or its share of the node. The same on all. Collective."""
    return max_memory or min(team.gather(node_memory()[0] / team.node_size))


def admission(setup: Setup, runtime: Runtime, max_memory: float | None) -> Callable[[], None]:
    """A collective check that raises InputError, with what would fit, if the run cannot."""
    team = runtime.team

    def check() -> None:
        per_node = max(team.gather(team.node_size))
        limit, source = min(team.gather(node_memory()))

        def fits(plan: Plan) -> bool:
            return plan.rank_bytes <= max_memory if max_memory else plan.node_bytes <= limit

        def plan_for(ranks: int, per_node: int, algorithm: str | None = None) -> Plan:
            return Plan(setup, ranks, per_node, runtime.max_memory, algorithm=algorithm)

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

    return check
