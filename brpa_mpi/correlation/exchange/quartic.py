"""The exchange in O(N^4), all in GEMM and for any V: q is traded for an orbital pair (j, b)."""

import numpy as np

from brpa_mpi.arrays import Array, blocks, even_width
from brpa_mpi.correlation.exchange.dressing import Dressing
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask, LaplaceAlgorithm
from brpa_mpi.correlation.interface import Channel
from brpa_mpi.correlation.pairs.laplace import decays, propagator_rows
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.screening.amplitudes import Ring

PAIRS_PER_ITEM = 1024


class Quartic(LaplaceAlgorithm):
    """The loop over occupied orbitals j is split over ranks."""

    def exchange(self, task: ExchangeTask) -> Array:
        dressing, label = None, f"quartic {task.label}"
        if isinstance(ring := task.core.amplitudes, Ring):
            error, lopsided = task.negligible_fraction, not task.sigma
            dressing = Dressing(ring, task.channels, error, task.dtype, self.runtime, lopsided)
            self.sizes["terms of L"] = len(dressing)
            if dressing.weak:  # each item's energy depends on that split, though their sum does not
                label += f", {len(dressing.terms)} strong terms"
        loops = [_ChannelLoop(task, channel, dressing) for channel in task.channels]
        items = [(loop, part) for loop in loops for part in loop.items]
        return self.runtime.sum_over(
            label,
            len(items),
            lambda item: items[item][0].add(items[item][1]),
            lambda: task.pack([loop.collect() for loop in loops]),
        )


class _ChannelLoop:
    def __init__(self, task: ExchangeTask, channel: Channel, dressing: Dressing | None) -> None:
        self._task, self._channel, self._dressing = task, channel, dressing
        size, virtuals = channel.virtual.shape
        occupied = len(channel.e_occupied)
        self.items = blocks(occupied, even_width(occupied, max(1, PAIRS_PER_ITEM // virtuals)))
        self._occupied = rounded(channel.occupied.T, task.dtype)
        self._virtual = rounded(channel.virtual.T, task.dtype)
        self._o = rounded(propagator_rows(channel, task.core.times, slice(None))[0], task.dtype)
        # [k][u, a]. High virtuals have died out at long times, and leave the sums over a.
        cutoff = 1e-3 * task.negligible_fraction
        self._particles = [
            rounded(
                (channel.virtual * decay)[:, : (decay >= min(cutoff, 1) * decay[0]).sum()],
                task.dtype,
            )
            for decay in decays(channel, task.core.times)[1]
        ]
        self._energy = 0.0
        if task.sigma:
            self._f1 = np.zeros(self._o.shape)
            self._f2 = np.zeros((virtuals, size))  # phi_vir^T (W^T F2)

    def add(self, occupied: slice) -> None:
        channel, core, sigma = self._channel, self._task.core, self._task.sigma
        pairs = self._occupied[occupied, None] * self._virtual  # B[j, b, x]
        potentials = core.amplitudes.kernel.apply_right(pairs)  # N^4 / 2
        w = channel.transitions[occupied].ravel()
        rows = (len(w), -1)
        t = core.half(pairs.reshape(rows), potentials.reshape(rows), w, self._dressing)
        t = t.reshape(*pairs.shape[:2], *t.shape[1:])  # [j, b, k, u]
        fock = channel.fock_ov[occupied].astype(pairs.dtype)
        p, amplitude, f1 = np.empty((3, *self._o.shape[1:]), pairs.dtype)
        for k, (o, particles) in enumerate(zip(self._o, self._particles, strict=True)):
            alive = particles.shape[1]
            f1.fill(0)
            for j, potential in enumerate(potentials):
                np.matmul(particles, potential[:alive], out=p)  # V (W_p * phi_j): M' N^4 / 2
                if sigma:
                    self._f2 += t[j, :, k] @ np.multiply(o, p, out=amplitude)  # M' N^4 / 2
                    p += (particles @ fock[j, :alive])[:, None]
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
