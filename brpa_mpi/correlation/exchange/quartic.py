"""The exchange in O(N^4), all in GEMM and for any V: q is traded for an orbital pair (j, b)."""

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.correlation.exchange.dressing import Dressing
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, GridAlgorithm
from brpa_mpi.correlation.exchange.hypercontraction import amplitude_bytes
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.pairs.equations import decays, propagators
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Ring
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.runtime import Sums

PAIRS_PER_ITEM = 1024


class Quartic(GridAlgorithm):
    """The loop over occupied orbitals j is split over ranks."""

    @classmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        n, times = work.size, work.times
        terms = {"first-order": 0.0, "ring": 0.55 * work.nodes, "adiabatic": 1.6 * work.nodes}
        gemms = (
            1
            + 2 * terms[work.request.amplitudes]
            + work.screened
            + (2 + work.request.sigma) * times
        )
        time = 2.0 * gemms * work.pairs * n**2 * itemsize / 8 * (0.9 + 100 / n)
        tables = len(work.counts) * times * n**2 * (1.5 * itemsize + 8 * work.request.sigma)
        batch = (
            max(PAIRS_PER_ITEM, n / 2) * n * itemsize * (times + terms[work.request.amplitudes] + 5)
        )
        shared = 2 * itemsize * terms["ring"] * n**2 * work.screened
        private = tables + max(batch, 20.0 * times * n**2) + 24.0 * n**2
        items = max(1, work.pairs / max(PAIRS_PER_ITEM, n / 2))
        return amplitude_bytes(work) + Cost(time, search_cost(work), shared, 0, private, items)

    def exchange_loop(self, task: ExchangeTask) -> Sums:
        dressing, label = None, f"quartic {task.label}"
        if isinstance(ring := task.core.amplitudes, Ring):
            error, one_sided = task.relative_error(budget.TERMS), not task.sigma
            dressing = Dressing(ring, task.channels, error, task.dtype, self.runtime, one_sided)
            self.sizes["terms of L"] = len(dressing)
            if dressing.weak:  # each item's energy depends on that split, though their sum does not
                label += f", {len(dressing.terms)} strong terms"
        kernel = self.hamiltonian.kernel.in_precision(task.dtype, self.rows)
        loops = [_ChannelLoop(task, channel, kernel, dressing) for channel in task.channels]
        items = [(loop, part) for loop in loops for part in loop.items]

        def collect() -> Sums:
            energies, sigma = zip(*(loop.collect() for loop in loops), strict=True)
            if not task.sigma:
                return Sums.of_energies(sum(energies))
            return Sums(np.array([sum(energies)]), self.rows.reduce_scatter(np.array(sigma)))

        return self.runtime.sum_over(
            label, len(items), lambda item: items[item][0].add(items[item][1]), collect
        )


class _ChannelLoop:
    def __init__(
        self, task: ExchangeTask, channel: Channel, kernel: Kernel, dressing: Dressing | None
    ) -> None:
        self._task, self._channel, self._kernel, self._dressing = task, channel, kernel, dressing
        size, virtuals = channel.virtual.shape
        occupied = len(channel.e_occupied)
        self.items = blocks(occupied, even_width(occupied, max(1, PAIRS_PER_ITEM // virtuals)))
        self._occupied = rounded(channel.occupied.T, task.dtype)
        self._virtual = rounded(channel.virtual.T, task.dtype)
        self._o = rounded(propagators(channel, task.core.times)[0], task.dtype)
        particles = decays(channel, task.core.times)[1]
        self._particles = [rounded(channel.virtual * x, task.dtype) for x in particles]  # [k][u, a]
        self._energy = 0.0
        if task.sigma:
            self._f1 = np.zeros(self._o.shape)
            self._f2 = np.zeros((virtuals, size))  # phi_vir^T (W^T F2)

    def add(self, occupied: slice) -> None:
        channel, core, sigma = self._channel, self._task.core, self._task.sigma
        pairs = self._occupied[occupied, None] * self._virtual  # B[j, b, x]
        potentials = self._kernel.apply_right(pairs)  # N^4 / 2
        w = channel.transitions[occupied].ravel()
        rows = (len(w), -1)
        t = core.half(pairs.reshape(rows), potentials.reshape(rows), w, self._dressing)
        t = t.reshape(*pairs.shape[:2], *t.shape[1:])  # [j, b, k, u]
        fock = channel.fock_ov[occupied].astype(pairs.dtype)
        p, amplitude, f1 = np.empty((3, *self._o.shape[1:]), pairs.dtype)
        for k, (o, particles) in enumerate(zip(self._o, self._particles, strict=True)):
            f1.fill(0)
            for j, potential in enumerate(potentials):
                np.matmul(particles, potential, out=p)  # V (W_p * phi_j): M' N^4 / 2
                if sigma:
                    self._f2 += t[j, :, k] @ np.multiply(o, p, out=amplitude)  # M' N^4 / 2
                    p += (particles @ fock[j])[:, None]
                np.matmul(t[j, :, k].T, self._virtual, out=amplitude)  # M' N^4 / 2
                amplitude *= p
                f1 += amplitude
            self._energy -= channel.weight / 2 * float(np.vecdot(f1, o).sum(dtype=float))
            if sigma:
                self._f1[k] += f1

    def collect(self) -> tuple[float, Array | None]:
        energy, self._energy = self._energy, 0.0
        if not self._task.sigma:
            return energy, None
        sigma = self._channel.virtual @ self._f2
        for f1, o in zip(self._f1, self._o, strict=True):
            sigma -= f1.T @ o
        self._f1.fill(0)
        self._f2.fill(0)
        return energy, sigma
