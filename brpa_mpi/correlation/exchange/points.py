"""What the cubic exchange knows of each point p = (u, k), a site u at the time tau_k.

Points are site-major, so that a range of sites is a range of points. The sites x along a row of O
or W are in the order that suits the kernel.
"""

from functools import cached_property

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.equations import decays, propagators
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.parallel.rows import Rows

# It keeps the products of squares normal numbers, and only raises the bounds that they give.
_FLOOR_OF_SQUARES = 1e-18


class PointTables:
    """The tables of one channel, made collectively and held once per node."""

    def __init__(
        self, channel: Channel, times: Array, order: Array, dtype: type, rows: Rows, sigma: bool
    ) -> None:
        self.channel, self.dtype = channel, dtype
        self.holes, self.particles = decays(channel, times)
        shared, shape = rows.team.shared, (rows.size, len(times))
        g = shared.empty((*shape, 2 * rows.size), dtype)
        self.g = g.reshape(*shape, rows.size, 2)  # (W_p, O_p)
        self.singles = shared.empty((*shape, sum(channel.fock_ov.shape) * sigma), dtype)
        for sites, _ in rows.blocks():
            o, w = np.take(propagators(channel, times, sites), order, -1).swapaxes(1, 2)
            self.g[sites, :, :, 0], self.g[sites, :, :, 1] = rounded(w, dtype), rounded(o, dtype)
            if sigma:
                i, a = self.orbitals(sites)
                to_both = [np.tensordot(i, channel.fock_ov, 1), np.inner(a, channel.fock_ov)]
                self.singles[sites] = rounded(np.concatenate(to_both, axis=-1), dtype)
        shared.assemble(g, rows.own)
        if sigma:
            shared.assemble(self.singles, rows.own)

    def orbitals(self, sites: slice) -> tuple[Array, Array]:
        """exp(tau_k eps_i) phi_i(u) and exp(-tau_k eps_a) phi_a(u), as [u, k, orbital]."""
        occupied, virtual = self.channel.occupied[sites, None], self.channel.virtual[sites, None]
        return self.holes * occupied, self.particles * virtual


class Points:
    """The points of some sites, with what is derived from them. Arrays are [p, ...]."""

    def __init__(self, tables: PointTables, sites: slice) -> None:
        self._tables, self.sites = tables, sites
        self.g = _by_point(tables.g[sites])

    @cached_property
    def w_and_o(self) -> Array:
        return np.ascontiguousarray(np.moveaxis(self.g, 2, 0))

    @cached_property
    def squares(self) -> Array:
        """Of W and of O."""
        return self.w_and_o**2 + _FLOOR_OF_SQUARES

    @cached_property
    def largest(self) -> Array:
        """The largest element of |W_p| and |O_p|."""
        return np.sqrt(self.squares.max(axis=(0, 2)))

    @cached_property
    def density(self) -> Array:
        """W_p * O_p."""
        return self.g[..., 0] * self.g[..., 1]

    @cached_property
    def _orbitals(self) -> list[Array]:
        return [
            rounded(_by_point(x), self._tables.dtype) for x in self._tables.orbitals(self.sites)
        ]

    def fock_couplings(self, other: "Points") -> tuple[Array, Array]:
        """O_p f0 W_q^T and W_p f0 O_q^T for the `other` points q, in the basis of the orbitals."""
        singles, (i, a) = _by_point(self._tables.singles[self.sites]), other._orbitals
        return singles[:, : a.shape[1]] @ a.T, singles[:, a.shape[1] :] @ i.T


def _by_point(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])
