"""The exchange in O(N^3), given a fast V: one application of V for each pair of points (p, q)."""

import math
from functools import partial

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.cubic_cost import TIME_OF_SKIPPED, compiler_bytes, cubic_cost
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, GridAlgorithm
from brpa_mpi.correlation.exchange.pair_loop import pair_loop
from brpa_mpi.correlation.exchange.points import Points, PointTables
from brpa_mpi.correlation.exchange.potentials import Potentials
from brpa_mpi.correlation.exchange.tiles import TILINGS, Tile, region, tile_core
from brpa_mpi.correlation.request import Channel, energy_of
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime, Sums

# The bounds for skipping cost time, and near a metal they drop nothing. They are used if this many
# sites keep less than this share of their pairs with the first site.
_SAMPLED_SITES, _WORTH_SKIPPING = 64, 0.9
_SAMPLE_STEP = 15  # between the columns that show how full a tile is; odd, for sublattices


class Cubic(GridAlgorithm):
    """Each rank takes a region of the tiles of pairs of sites (u, v)."""

    @classmethod
    def loop_cost(cls, work: Workload, itemsize: int) -> Cost:
        return cubic_cost(work, itemsize)

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        return [step + compiler_bytes(work) for step in super().cost(work)]

    def exchange_loop(self, task: ExchangeTask) -> Sums:
        task.core.prepare_blocks(task.dtype)
        runtime, team = self.runtime, self.runtime.team
        kernel = self.hamiltonian.kernel.within(task.relative_error(budget.LATTICE))
        loops = [_ChannelLoop(task, channel, kernel, runtime) for channel in task.channels]
        label, items = self._items(task)
        weights = self._weights(task, items, [loop for loop in loops if loop.skipping])

        def share(open_items: list[int]) -> list[int]:
            mine = region([items[x] for x in open_items], weights[open_items], team.rank, team.size)
            chosen = [open_items[x] for x in mine]
            for loop in loops:
                loop.start([items[x] for x in chosen])
            return chosen

        def work(item: int) -> None:
            core = tile_core(task.core.block(*items[item]), items[item], task.dtype)
            for loop in loops:
                loop.add(items[item], core)

        def collect() -> Sums:
            if not task.sigma:
                return Sums.of_energies(sum(loop.energy for loop in loops))
            sigma = np.array([loop.collect_sigma(self.rows) for loop in loops])
            energy = sum(map(partial(energy_of, self.rows), task.channels, sigma))
            return Sums(np.array([energy * team.is_root]), sigma)

        totals = runtime.sum_over(label, len(items), work, collect, share)
        if any(loop.skipping for loop in loops):
            kept = team.total(sum(loop.kept for loop in loops))
            points = kernel.size * len(task.core.times)
            self.sizes["% of pairs"] = round(200 * kept / len(loops) / (points * (points + 1)))
        return totals

    def _items(self, task: ExchangeTask) -> tuple[str, list[Tile]]:
        """The loop's label and its tiles, which are those of the stored loop if there is one."""
        tilings = {f"cubic {task.label}{ending}": tiling for ending, tiling in TILINGS.items()}
        saved = self.runtime.resume_from
        label = saved.label if saved and saved.label in tilings else next(iter(tilings))
        return label, tilings[label](self.rows.size)

    def _weights(
        self, task: ExchangeTask, items: list[Tile], skipping: list["_ChannelLoop"]
    ) -> Array:
        """The relative time of each tile, from a sample of the pairs that it keeps. Collective."""
        team, pairs = self.runtime.team, np.array([tile.pairs for tile in items])
        if not skipping or team.size == 1:
            return pairs
        firsts = sorted({tile.rows.start for tile in items})
        kept = np.zeros((len(firsts), math.ceil(self.rows.size / _SAMPLE_STEP)))
        for row, site in team.deal(list(enumerate(firsts))):
            columns = slice(site - site % _SAMPLE_STEP, None, _SAMPLE_STEP)
            samples = [loop.kept_share(site, columns) for loop in skipping]
            kept[row, site // _SAMPLE_STEP :] = np.mean(samples, axis=0)
        by_first = dict(zip(firsts, team.sum(kept), strict=True))
        shares = [
            by_first[u.start][v.start // _SAMPLE_STEP : math.ceil(v.stop / _SAMPLE_STEP)].mean()
            for u, v in items
        ]
        return pairs * (TIME_OF_SKIPPED + np.array(shares))


class _ChannelLoop:
    """The sums over pairs of points (p, q), for one channel."""

    def __init__(self, task: ExchangeTask, channel: Channel, kernel: Kernel, run: Runtime) -> None:
        self._task, self._weight, self._kernel = task, channel.weight, kernel
        times, rows = task.core.times, Rows(run.team, kernel.size)
        self.tables = PointTables(channel, times, kernel.order, task.dtype, rows, task.sigma)
        self._columns = Points(self.tables, slice(0, 0))  # of the last tile
        self.energy, self.kept, self.skipping = 0.0, 0, False
        if not isinstance(kernel, DiagonalKernel):
            self._pairs = pair_loop(kernel, task.dtype, len(times), task.sigma, run.log)
            step = math.ceil(kernel.size / _SAMPLED_SITES) | 1  # odd, so as to see each sublattice
            self.skipping = bool(self.kept_share(0, slice(0, None, step)).mean() < _WORTH_SKIPPING)

    def start(self, tiles: list[Tile]) -> None:
        """Begin new sums, over these `tiles` at most."""
        self.energy = 0.0
        if self._task.sigma:
            self._f = Potentials(self.tables, tiles)

    def add(self, tile: Tile, core: Array) -> None:
        if tile.columns != self._columns.sites:
            self._columns = Points(self.tables, tile.columns)
        p, q = Points(self.tables, tile.rows), self._columns
        if isinstance(self._kernel, DiagonalKernel):
            self._add_on_site(p, q, core, self._kernel.diagonal)
        else:
            self._add_pairs(p, q, core * self._significant(p, q, core) if self.skipping else core)
        if self._task.sigma:
            # -W^T (K * (O f0 W^T)) O, folded into F; 3 M'^2 N^3.
            (w, o), (to_particles, to_holes), f = q.w_and_o, p.fock_couplings(q), self._f[p.sites]
            f[..., 1] -= (core * to_particles) @ o
            f[..., 0] += (core * to_holes) @ w

    def _add_pairs(self, p: Points, q: Points, core: Array) -> None:
        self.kept += int(np.count_nonzero(core))
        if self._task.sigma:
            self._pairs.add_potentials(p.g, q.g, core, self._f[p.sites], self._f[q.sites])
        else:
            self.energy -= self._weight * self._pairs.energy(p.g, q.g, core)

    def _add_on_site(self, p: Points, q: Points, core: Array, diagonal: Array) -> None:
        """A diagonal V commutes with the products, so the sum over q is a GEMM."""
        potential = (core @ q.density) * diagonal
        self.energy -= self._weight * float(np.vdot(potential, p.density))
        if self._task.sigma:
            f_p, f_q = self._f[p.sites], self._f[q.sites]
            f_p += p.g * potential[..., None]
            f_q += q.g * (core.T @ (p.density * diagonal))[..., None]

    def kept_share(self, site: int, columns: slice) -> Array:
        """Of the pairs of points between one `site` and each of the `columns`."""
        sites = slice(site, site + 1)
        (block,) = self._task.core.block(sites, columns).astype(self._task.dtype)
        p, q = Points(self.tables, sites), Points(self.tables, columns)
        kept = self._significant(p, q, block.reshape(len(block), -1)).reshape(block.shape)
        return kept.sum(axis=(0, 2)) / np.count_nonzero(block, axis=(0, 2)).clip(min=1)

    def _significant(self, p: Points, q: Points, core: Array) -> Array:
        """Which pairs to keep. The bounds of the others add up to this tile's part of the budget.

        A pair's energy is at most weight |K_pq| |V| |W_p * O_q| |O_p * W_q|.
        """
        task, size = self._task, self._kernel.size
        forward, mirror = np.sqrt(p.squares @ q.squares[::-1].mT)  # 2 M'^2 N^3
        strength = np.abs(core) * self._kernel.norm
        bounds = self._weight * strength * forward * mirror
        # Each row has the same part, and that goes to its tiles by width.
        share = core.size / (len(task.core.times) ** 2 * size * (size - p.sites.start))
        budgeted = budget.SKIPPED_PAIRS.allowed(task.error)
        allowed = budgeted / len(task.channels) * share
        # Whole octaves are dropped, so that rounding does not decide between equal pairs.
        octaves = (np.frexp(bounds / allowed)[1] + 60).clip(0, 61)
        dropped = np.bincount(octaves.ravel(), bounds.ravel(), 62).cumsum() <= allowed
        keep = ~dropped[octaves] & (core != 0)
        if task.sigma:
            # What a pair adds to one element of sigma must be below tol too.
            keep |= strength * np.maximum(forward, mirror) * q.largest > 10 * budgeted / size
        return keep

    def collect_sigma(self, rows: Rows) -> Array:
        """This rank's part. Collective."""
        sigma = self._f.sigma(rows, self._kernel.order)
        del self._f
        return sigma
