"""The exchange of an insulator on any geometry: only O(N) pairs of clusters matter."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, GridAlgorithm
from brpa_mpi.correlation.exchange.sparse.channel_loop import ChannelLoop
from brpa_mpi.correlation.exchange.sparse.clusters import find_clusters
from brpa_mpi.correlation.exchange.sparse.cost import sparse_cost
from brpa_mpi.correlation.exchange.sparse.ratio import nearby_exchange_ratio
from brpa_mpi.correlation.exchange.sparse.schedule import Schedule
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.parallel.runtime import Sums


class Sparse(GridAlgorithm):
    """Each rank takes a run of neighbouring clusters, with their partners."""

    @classmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        return sparse_cost(work, itemsize)

    def estimate_exchange_ratio(self, channels: Sequence[Channel]) -> float:
        v = self.hamiltonian.kernel.matrix
        return self.runtime.decide(lambda: nearby_exchange_ratio(v, channels))

    @cached_property
    def _clusters(self) -> list[Array]:
        h, v = self.hamiltonian.core(0), self.hamiltonian.kernel.matrix
        return self.runtime.team.on_root(lambda: find_clusters(h, v))

    def exchange_loop(self, task: ExchangeTask) -> Sums:
        clusters, team, v = self._clusters, self.runtime.team, self.hamiltonian.kernel.matrix
        task.core.prepare_blocks(task.dtype)
        loops = [ChannelLoop(task, channel, v, clusters, self.rows) for channel in task.channels]
        schedule = Schedule(
            np.sum([loop.energy_estimates() for loop in loops], axis=0),
            np.max([loop.sigma_estimates() for loop in loops], axis=0),
            budget.SPARSE.allowed(task.error),
        )
        allowed = schedule.allowed_per_pair / len(loops)

        def work(item: int) -> None:
            first, partners = schedule.items[item]
            sites = [clusters[second] for second in partners]
            core = task.core.block(clusters[first], np.concatenate(sites))
            core = core.reshape(core.shape[0] * core.shape[1], -1)
            ends = np.cumsum([len(x) for x in sites[:-1]], dtype=int) * len(task.core.times)
            for second, block in zip(partners, np.split(core, ends, axis=1), strict=True):
                for loop in loops:
                    loop.add(first, second, block, allowed)

        def collect() -> Sums:
            energy = sum(loop.collect_energy() for loop in loops)
            if not task.sigma:
                return Sums.of_energies(energy)
            return Sums(np.array([energy]), np.array([loop.collect_sigma() for loop in loops]))

        self.sizes["pairs of clusters"] = schedule.pairs
        return self.runtime.sum_over(
            f"sparse {task.label}, {schedule.pairs} pairs",
            len(schedule.items),
            work,
            collect,
            lambda open_items: schedule.share(open_items, team.rank, team.size),
        )
