"""The cubic exchange's loop over a tile of pairs (p, q): compiled if numba works, else in NumPy.

`g_p[p, x]` holds (W_p, O_p), with the sites x in the kernel's order, and `f_p[p, x]` holds
(F1_p, F2_p). `g_q` and `f_q` hold the same for the points q, and `core[p, q]` is K_pq. All five
count their points from the tile's first. Pairs with K_pq = 0 are skipped.
"""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.hamiltonian.kernels import Kernel

_BATCH = 32  # pairs for one call of V from NumPy: enough to hide the call, and still in cache
_numba_failed = False


class PlainLoop:
    """A pair and its mirror (q, p) are the two parts of z = W_p * O_q + i O_p * W_q."""

    def __init__(self, kernel: Kernel) -> None:
        self._plan, self._order = kernel.plan(_BATCH), kernel.order

    def energy(self, g_p: Array, g_q: Array, core: Array) -> float:
        """sum_pq K_pq (W_p * O_q) V (O_p * W_q)."""
        return sum(
            float(np.vdot(g_p[p, :, 0] * g_q[q, :, 1], potentials[..., 1]))
            for p, q, potentials in self._potentials(g_p, g_q, core)
        )

    def add_potentials(self, g_p: Array, g_q: Array, core: Array, f_p: Array, f_q: Array) -> None:
        """F1_p += W_q * P and F2_q += O_p * P for P = K_pq V (W_p * O_q), and the mirror's."""
        for p, q, potentials in self._potentials(g_p, g_q, core):
            f_p[p] += (potentials * g_q[q]).sum(axis=0)
            f_q[q] += potentials[..., ::-1] * g_p[p]

    def _potentials(
        self, g_p: Array, g_q: Array, core: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """One p, a batch of q, and K_pq V z as [q, x, real or imaginary]."""
        for p, weights in enumerate(core):
            kept = np.flatnonzero(weights)
            for part in blocks(len(kept), _BATCH):
                q = kept[part]
                z = g_p[p] * g_q[q, :, ::-1]
                self._plan.source[: len(q), self._order] = z[..., 0] + 1j * z[..., 1]
                potentials = self._plan.apply()[: len(q), self._order] * weights[q, None]
                yield p, q, np.stack([potentials.real, potentials.imag], axis=-1)


class CompiledLoop:
    """The same sums, with one point p in each SIMD lane. `g_q` and `f_q` must be contiguous."""

    def __init__(self, kernel: Kernel, dtype: type, times: int) -> None:
        from brpa_mpi.correlation.exchange import cubic_loops
        from brpa_mpi.simd.vectors import zero_lanes

        self._loops, self._operator, self._times = cubic_loops, kernel.operator(dtype), times
        self._g_lanes, self._f_lanes = (zero_lanes(kernel.size, dtype) for _ in range(2))

    def energy(self, g_p: Array, g_q: Array, core: Array) -> float:
        return sum(self._loops.pair_energies(*pairs) for _, pairs in self._in_lanes(g_p, g_q, core))

    def add_potentials(self, g_p: Array, g_q: Array, core: Array, f_p: Array, f_q: Array) -> None:
        for rows, pairs in self._in_lanes(g_p, g_q, core):
            self._f_lanes.fill(0)
            self._loops.add_potentials(*pairs, self._f_lanes, f_q)
            f_p[rows] += np.moveaxis(self._f_lanes[..., : len(rows)], 2, 0)

    def _in_lanes(
        self, g_p: Array, g_q: Array, core: Array
    ) -> Iterator[tuple[Array, tuple[Any, ...]]]:
        """Lanes are neighbouring sites at one time, which mostly keep or drop the same q."""
        lanes = self._g_lanes.shape[-1]
        for at_one_time in np.arange(len(core)).reshape(-1, self._times).T:
            for part in blocks(len(at_one_time), lanes):
                rows = at_one_time[part]
                columns = np.flatnonzero(core[rows].any(axis=0))
                weights = np.zeros((len(columns), lanes), self._g_lanes.dtype)
                weights[:, : len(rows)] = core[rows][:, columns].T
                self._g_lanes[..., : len(rows)] = np.moveaxis(g_p[rows], 0, 2)
                yield rows, (self._operator, self._g_lanes, g_q, columns, weights)


def pair_loop(
    kernel: Kernel, dtype: type, times: int, potentials: bool, log: logging.Logger
) -> CompiledLoop | PlainLoop:
    """The loop for points p = (site, time), site-major, with `times` times for each site.

    One site's pairs are tried first, so that a failure to compile shows before any work is done.
    Only the sum that will be used is compiled: the `potentials`, or else the energy.
    """
    global _numba_failed
    if _numba_failed:
        return PlainLoop(kernel)
    g: Array = np.zeros((times, kernel.size, 2), dtype)
    core, f = np.ones((times, 1), g.dtype), np.zeros(g.shape)
    try:
        loop = CompiledLoop(kernel, dtype, times)
        if potentials:
            loop.add_potentials(g, g, core, f, f)
        else:
            loop.energy(g, g, core)
    except MemoryError:
        raise
    except Exception as error:  # numba and LLVM fail with many types
        _numba_failed = True
        log.warning(
            "numba cannot compile the loop of the cubic exchange (%s: %s). A plain NumPy loop "
            "gives the same energy, but is many times slower; try another version of numba",
            type(error).__name__,
            str(error).strip().partition("\n")[0],
        )
        return PlainLoop(kernel)
    return loop
