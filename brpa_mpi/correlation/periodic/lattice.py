"""The cubic exchange for a lattice on a mesh, with the point p kept in the first cell.

Each of the supercell's N sites then meets only the sites of one cell: Nk^2 log Nk in all.
"""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array, adjoint, blocks
from brpa_mpi.correlation.exchange.cubic_cost import compiler_bytes, loading_time
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, GridAlgorithm
from brpa_mpi.correlation.exchange.hypercontraction import Core
from brpa_mpi.correlation.exchange.pair_loop import pair_loop
from brpa_mpi.correlation.exchange.quintic import MOST_EXCHANGE
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.periodic import lattice_pairs
from brpa_mpi.correlation.periodic.transfers import blocks_of, screening_cost, screening_of
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, FirstOrder
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.parallel.runtime import Runtime, Sums

_SITES_PER_ITEM = 16  # of the points q: enough to hide the copies of the points p into lanes
_LEVEL_GROUPS = 256  # of holes and of particles: enough for a histogram of the transitions
_FLOPS_PER_ELEMENT = 2500.0  # of a matrix on the mesh, for its products and FFTs at one time


class LatticeCubic(GridAlgorithm):
    """Ranks split the cells of the points q."""

    hamiltonian: LatticeHamiltonian

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        size, sites = work.hamiltonian.size, work.size
        elements = (work.nodes + 10) * len(work.counts) * size * sites
        sums = Cost(_FLOPS_PER_ELEMENT * elements, split_bytes=100.0 * elements, items=work.nodes)
        steps = [sums + screening_cost(work, size, sites // size // 2 + 1)]
        steps += [cls.loop_cost(work, 4)] * work.request.exchange + [sums] * work.request.sigma
        return [step + compiler_bytes(work) for step in steps]

    @classmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        size, sites, kernel = work.hamiltonian.size, work.size, work.hamiltonian.kernel
        per_pair = (1.6 * kernel.cost + 96 if work.request.sigma else kernel.cost + 40) * sites
        pairs = len(work.counts) * work.times**2 * size * sites
        tables = (40.0 * work.nodes**2 * size + 24 * work.times * _SITES_PER_ITEM) * sites
        serial, items = search_cost(work) + loading_time(work), sites / _SITES_PER_ITEM
        return Cost(pairs * per_pair * itemsize / 8, serial, private_bytes=tables, items=items)

    def pairs(self, channels: Sequence[Channel]) -> Pairs:
        return lattice_pairs.LatticePairs(self.hamiltonian, channels, self.runtime)

    def direct_sigma(self, amplitudes: Amplitudes, channels: Sequence[Channel]) -> Array:
        mesh = self.hamiltonian.mesh
        return self.rows.part(lattice_pairs.direct_sigma(mesh, amplitudes, channels, self.runtime))

    def estimate_exchange_ratio(self, channels: Sequence[Channel]) -> float:
        return MOST_EXCHANGE

    def transitions_for_times(self, channels: Sequence[Channel]) -> Sequence[Channel]:
        """Any hole meets any particle, so orbitals of nearly the same level can act as one."""
        return [
            Channel(c.spin, c.weight, holes, particles, e_holes, e_particles, np.zeros(0))
            for c in channels
            for holes, e_holes in [_grouped(c.occupied, c.e_occupied)]
            for particles, e_particles in [_grouped(c.virtual, c.e_virtual)]
        ]

    def exchange_loop(self, task: ExchangeTask) -> Sums:
        hamiltonian, runtime = self.hamiltonian, self.runtime
        core, mesh = self._core_rows(task.core), hamiltonian.mesh
        loops = [_ChannelLoop(task, channel, hamiltonian, runtime) for channel in task.channels]
        items = blocks(len(mesh), max(1, _SITES_PER_ITEM // hamiltonian.size))

        def work(item: int) -> None:
            for loop in loops:
                loop.add(items[item], core)

        def collect() -> Sums:
            return Sums.of_vector(np.array([loop.collect() for loop in loops]))

        label = f"lattice {task.label}"
        found = runtime.sum_over(label, len(items), work, collect).energies
        if not task.sigma:
            return Sums.of_energies(found.sum())
        sigma = found.view(complex).reshape(len(loops), len(mesh), hamiltonian.size, -1)
        sigma = sigma + np.array([loop.singles_sigma(core) for loop in loops])
        energy = sum(
            c.weight / 2 * np.vdot(c.occupied, matrix @ c.occupied).real / len(mesh)
            for c, matrix in zip(task.channels, sigma, strict=True)
        )
        return Sums(np.array([energy]), self.rows.part(sigma))

    def _core_rows(self, core: Core) -> Array:
        """K[k, l, u, x] for the sites u of the first cell. Collective."""
        amplitudes, mesh = core.amplitudes, self.hamiltonian.mesh
        if isinstance(amplitudes, FirstOrder):
            return -np.multiply.outer(np.diag(core.weights), self.hamiltonian.v)
        screening, cauchy = screening_of(amplitudes), amplitudes.nodes.cauchy
        at_nodes = amplitudes.kernel.apply_right(screening)[:, None] @ adjoint(screening)
        whole = mesh.completed(blocks_of(amplitudes).gathered(at_nodes))
        half = core.fit.to_times(mesh.to_sites(whole) * -cauchy[..., None, None])
        return core.fit.to_times(half.swapaxes(0, 1)).swapaxes(0, 1)


def _grouped(orbitals: Array, levels: Array) -> tuple[Array, Array]:
    """[site, group], whose squares add up those of its orbitals, and each group's mean level."""
    edges = np.linspace(levels.min(), levels.max(), _LEVEL_GROUPS + 1)[1:-1]
    _, group = np.unique(np.searchsorted(edges, levels.ravel()), return_inverse=True)
    squares = np.abs(orbitals.swapaxes(0, 1).reshape(orbitals.shape[1], -1)) ** 2
    weights = np.array([np.bincount(group, site) for site in squares])
    return np.sqrt(weights), np.bincount(group, levels.ravel()) / np.bincount(group)


class _ChannelLoop:
    """The sums over pairs of points p = (k, u) in the first cell and q anywhere, for one spin."""

    def __init__(
        self, task: ExchangeTask, channel: Channel, hamiltonian: LatticeHamiltonian, run: Runtime
    ) -> None:
        self._task, self._channel, self._mesh = task, channel, hamiltonian.mesh
        self._size, self._order = hamiltonian.size, hamiltonian.kernel.order
        self._o, self._w = lattice_pairs.propagators(channel, task.core.times)
        rows = np.stack([self._mesh.to_sites(x) for x in (self._w, self._o)], axis=-1)
        self._rows = rounded(rows.reshape(-1, *rows.shape[2:]), task.dtype)  # (W_p, O_p)
        self._g = self._rows.take(self._order, axis=1)
        # All points p fill the lanes together, as if they had one time.
        self._pairs = pair_loop(hamiltonian.kernel, task.dtype, 1, task.sigma, run.log)
        self._energy, self._f = 0.0, np.zeros(self._g.shape)

    def add(self, cells: slice, core: Array) -> None:
        mesh, size = self._mesh, self._size
        cell, site = np.divmod(self._order, size)
        moved = mesh.index(mesh.steps[cell] - mesh.steps[cells, None]) * size + site
        g_q = np.concatenate([self._rows.take(places, axis=1) for places in moved])
        block = core[..., cells.start * size : cells.stop * size]
        block = block.reshape(*core.shape[:3], -1, size).transpose(0, 2, 3, 1, 4)  # [k, u, R, l, v]
        weights = rounded(block.reshape(len(self._g), -1), self._task.dtype)
        if self._task.sigma:  # the mirror pairs' terms are those of another cell, moved
            self._pairs.add_potentials(self._g, g_q, weights, self._f, np.zeros(g_q.shape))
        else:
            self._energy -= self._channel.weight / 2 * self._pairs.energy(self._g, g_q, weights)

    def collect(self) -> Array:
        """This rank's term of the energy, or else of sigma = sum_k W_k F2_k - F1_k^H O_k."""
        energy, f = self._energy, self._f.take(np.argsort(self._order), axis=1)
        self._energy, self._f = 0.0, np.zeros(self._g.shape)
        if not self._task.sigma:
            return np.array(energy)
        f1, f2 = self._mesh.from_sites(
            np.moveaxis(f, 2, 0).reshape(2, len(self._o), self._size, -1)
        )
        return (self._w @ f2 - adjoint(f1) @ self._o).sum(axis=0)

    def singles_sigma(self, core: Array) -> Array:
        """-sum_kl W_k (K_kl * (O_k f0 W_l)) O_l, which needs no loop over pairs."""
        mesh, coupled = self._mesh, self._o @ lattice_pairs.fock_coupling(self._channel)
        terms = (
            w @ (mesh.from_sites(row * mesh.to_sites(left @ self._w)) @ self._o).sum(axis=0)
            for row, left, w in zip(core, coupled, self._w, strict=True)
        )
        return -np.asarray(sum(terms))
