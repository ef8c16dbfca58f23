"""The exchange in O(N^3), given a fast V: one application of V for each pair of points (p, q)."""

import math
from functools import partial

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, GridAlgorithm
from brpa_mpi.correlation.exchange.hypercontraction import held_bytes
from brpa_mpi.correlation.exchange.pair_loop import pair_loop
from brpa_mpi.correlation.exchange.tiles import strips, tile_core, tiles
from brpa_mpi.correlation.exchange.times import search_cost
from brpa_mpi.correlation.pairs.equations import propagators
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel, energy_of
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime, Sums


class Cubic(GridAlgorithm):
    """Tiles of the pairs of sites (u, v) are split over ranks."""

    @classmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        n, times, channels = work.size, work.times, len(work.counts)
        core = (1.2 + 200 / n) * work.nodes**2 * n**3 * work.screened
        if work.diagonal:
            per_block = 2.0 * work.blas_slowdown
        else:
            kernel = work.hamiltonian.kernel.within(3 * math.exp(-work.digits))
            per_block = 0.8 * kernel.cost + 48 if work.request.sigma else 0.48 * kernel.cost + 20
            per_block *= itemsize / 8
        blocks = times**2 if work.screened or work.diagonal else times
        singles = 5 * times**2 * work.request.sigma
        loop = channels * (blocks * per_block + singles + 5 * times) * n**3 * (1 + 16 / n)
        tables = channels * 6.0 * itemsize * times * n**2
        sums = channels * (16.0 * times + 32) * n**2 * work.request.sigma
        private = sums + 48.0 * n**2 + (0 if work.diagonal else 110e6)  # numba
        shared = held_bytes(work) + tables
        serial, tiles = search_cost(work) + 15 * MILLISECOND, n / 16 * max(1, n / 1024 + 0.5)
        return Cost(core + loop, serial, shared, 0, private, tiles)

    def exchange_loop(self, task: ExchangeTask) -> Sums:
        task.core.prepare_blocks()
        kernel = self.hamiltonian.kernel.within(task.relative_error(budget.LATTICE))
        loops = [_ChannelLoop(task, channel, kernel, self.runtime) for channel in task.channels]
        label, items = f"cubic {task.label} by tiles", tiles(kernel.size)
        if (saved := self.runtime.resume_from) and saved.label == f"cubic {task.label}":
            label, items = saved.label, strips(kernel.size)

        if not isinstance(kernel, DiagonalKernel):
            first_rows = tile_core(task, slice(0, 1), slice(0, kernel.size))
            for loop in loops:
                loop.try_skipping(first_rows)

        def work(item: int) -> None:
            core = tile_core(task, *items[item])
            for loop in loops:
                loop.add(*items[item], core)

        def collect() -> Sums:
            if not task.sigma:
                return Sums.of_energies(sum(loop.collect_energy() for loop in loops))
            sigma = np.array([loop.collect_sigma() for loop in loops])
            energy = sum(map(partial(energy_of, self.rows), task.channels, sigma))
            return Sums(np.array([energy * self.runtime.team.is_root]), sigma)

        totals = self.runtime.sum_over(label, len(items), work, collect)
        kept = self.runtime.team.total(sum(loop.kept for loop in loops))
        points = kernel.size * len(task.core.times)
        if any(loop.skipping for loop in loops) and not isinstance(kernel, DiagonalKernel):
            self.sizes["% of pairs"] = round(200 * kept / len(loops) / (points * (points + 1)))
        return totals


class _ChannelLoop:
    """Rows are points p = (u, k), site-major, so that v >= u is a contiguous range.

    Columns are sites x, in the order that suits the kernel.
    """

    def __init__(self, task: ExchangeTask, channel: Channel, kernel: Kernel, run: Runtime) -> None:
        self._task, self._channel, self._kernel, self._team = task, channel, kernel, run.team
        size, self._times = kernel.size, len(task.core.times)
        self._order = kernel.order
        tables = run.team.shared.zeros((6, size, self._times, size), task.dtype)
        w, o, w_squared, o_squared = tables[:4]
        interleaved = tables[4:].reshape(size, self._times, size, 2)
        for rows, _ in Rows(run.team, size).blocks():
            new_o, new_w = np.take(propagators(channel, task.core.times, rows), self._order, -1)
            w[rows] = interleaved[rows, :, :, 0] = rounded(new_w.swapaxes(0, 1), task.dtype)
            o[rows] = interleaved[rows, :, :, 1] = rounded(new_o.swapaxes(0, 1), task.dtype)
            # The floor keeps products normal numbers, and only raises the bounds they give.
            w_squared[rows], o_squared[rows] = w[rows] ** 2 + 1e-18, o[rows] ** 2 + 1e-18
        run.team.shared.add_up(tables)
        self._w, self._o, self._w_squared, self._o_squared = tables[:4].reshape(4, -1, size)
        self._g = interleaved.reshape(-1, size, 2)
        self._energy, self.kept = 0.0, 0
        if task.sigma:
            self._largest = np.maximum(self._g.max(axis=(1, 2)), -self._g.min(axis=(1, 2)))
            self._f = np.zeros(self._g.shape)
            fock = channel.occupied @ channel.fock_ov @ channel.virtual.T
            self._fock = rounded(fock[np.ix_(self._order, self._order)], task.dtype)
        if not isinstance(kernel, DiagonalKernel):
            self._pairs = pair_loop(kernel, task.dtype, self._times, task.sigma, run.log)
        self.skipping = True

    def add(self, rows: slice, columns: slice, core: Array) -> None:
        p, q = (slice(x.start * self._times, x.stop * self._times) for x in (rows, columns))
        if isinstance(self._kernel, DiagonalKernel):
            self._add_on_site(p, q, core, self._kernel.diagonal)
        else:
            self._add_pairs(p, q, core * self._significant(p, q, core) if self.skipping else core)
        if self._task.sigma:
            # -W^T (K * (O f0 W^T)) O, folded into F; 4 M'^2 N^3.
            o, w = self._o[q], self._w[q]
            self._f[p, :, 1] -= (core * (self._o[p] @ self._fock @ w.T)) @ o
            self._f[p, :, 0] += (core * (self._w[p] @ self._fock.T @ o.T)) @ w

    def try_skipping(self, core: Array) -> None:
        """The bounds cost time, and near a metal they drop nothing: judge by the first site."""
        kept = self._significant(slice(0, len(core)), slice(0, None), core)
        self.skipping = bool(kept.sum() < 0.9 * np.count_nonzero(core))

    def _add_on_site(self, p: slice, q: slice, core: Array, diagonal: Array) -> None:
        """A diagonal V commutes with the products, so the sum over q is a GEMM."""
        mine, densities = self._w[p] * self._o[p], self._w[q] * self._o[q]
        potential = (core @ densities) * diagonal
        self._energy -= self._channel.weight * float(np.vdot(potential, mine))
        if self._task.sigma:
            self._f[p] += self._g[p] * potential[..., None]
            self._f[q] += self._g[q] * (core.T @ (mine * diagonal))[..., None]

    def _significant(self, p: slice, q: slice, core: Array) -> Array:
        """Which pairs to keep. The bounds of the others add up to this item's part of the budget.

        A pair's energy is at most weight |K_pq| |V| |W_p * O_q| |O_p * W_q|.
        """
        task = self._task
        forward = np.sqrt(self._w_squared[p] @ self._o_squared[q].T)  # M'^2 N^3
        mirror = np.sqrt(self._o_squared[p] @ self._w_squared[q].T)  # M'^2 N^3
        strength = np.abs(core) * self._kernel.norm
        bounds = self._channel.weight * strength * forward * mirror
        # The rows' part goes to their tiles by width.
        share = len(core) / len(self._g) * core.shape[1] / (len(self._g) - p.start)
        allowed = budget.SKIPPED_PAIRS.allowed(task.error) / len(task.channels) * share
        # Whole octaves are dropped, so that rounding does not decide between equal pairs.
        octaves = (np.frexp(bounds / allowed)[1] + 60).clip(0, 61)
        dropped = np.bincount(octaves.ravel(), bounds.ravel(), 62).cumsum() <= allowed
        keep = ~dropped[octaves] & (core != 0)
        if task.sigma:
            # What a pair adds to one element of sigma must be below tol too.
            effect = strength * np.maximum(forward, mirror) * self._largest[q]
            keep |= effect > 10 * budget.SKIPPED_PAIRS.allowed(task.error) / self._kernel.size
        return keep

    def _add_pairs(self, p: slice, q: slice, core: Array) -> None:
        self.kept += int(np.count_nonzero(core))
        if self._task.sigma:
            self._pairs.add_potentials(self._g[p], self._g[q], core, self._f[p], self._f[q])
        else:
            self._energy -= self._channel.weight * self._pairs.energy(self._g[p], self._g[q], core)

    def collect_energy(self) -> float:
        """This rank's term."""
        energy, self._energy = self._energy, 0.0
        return energy

    def collect_sigma(self) -> Array:
        """This rank's part. Collective."""
        size = self._kernel.size
        sigma = np.zeros((size, size))
        f = self._team.sum(self._f)
        for rows in self._team.own_blocks(len(f), min(size, 256)):  # W^T F2 - F1^T O: 4 M' N^3
            f1, f2 = np.moveaxis(f[rows], 2, 0).copy()
            sigma += self._w[rows].T @ f2 - f1.T @ self._o[rows]
        self._f.fill(0)
        sigma[np.ix_(self._order, self._order)] = sigma.copy()
        return Rows(self._team, size).reduce_scatter(sigma)
