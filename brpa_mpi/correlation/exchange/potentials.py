"""F, the potentials that the cubic exchange adds up for each point, and their sigma."""

from collections.abc import Iterable

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.points import PointTables
from brpa_mpi.correlation.exchange.tiles import Tile
from brpa_mpi.parallel.rows import Rows


class Potentials:
    """This rank's terms of (F1_p, F2_p), for the sites of its own tiles alone."""

    def __init__(self, tables: PointTables, tiles: Iterable[Tile]) -> None:
        self._tables, touched = tables, np.zeros(len(tables.g), bool)
        for tile in tiles:
            touched[tile.rows] = touched[tile.columns] = True
        self._sites = np.flatnonzero(touched)
        self._f = np.zeros((len(self._sites), *tables.g.shape[1:]))

    def __getitem__(self, sites: slice) -> Array:
        """A view to add to, laid out as `Points.g`."""
        first, last = np.searchsorted(self._sites, [sites.start, sites.stop])
        return self._f[first:last].reshape(-1, *self._f.shape[2:])

    def sigma(self, rows: Rows, order: Array) -> Array:
        """This rank's part of sigma = sum_k W_k^T F2_k - F1_k^T O_k, in 2 M' N^3. Collective.

        `order` is that of the sites x along F's rows.
        """
        tables, channel = self._tables, self._tables.channel
        sites_of_ranks, place = rows.team.gather(self._sites), np.argsort(order)
        holes, particles = (
            np.zeros((len(rows), x.shape[1])) for x in (tables.holes, tables.particles)
        )
        for k, f in enumerate(self._f.swapaxes(0, 1)):
            f1, f2 = self._summed_columns(f, rows, sites_of_ranks, place)
            holes += (f1.T @ channel.occupied) * tables.holes[k]
            particles += (f2.T @ channel.virtual) * tables.particles[k]
        return rows.transposed(particles @ channel.virtual.T) - holes @ channel.occupied.T

    @staticmethod
    def _summed_columns(f: Array, rows: Rows, sites_of_ranks: list[Array], place: Array) -> Array:
        """A reduce-scatter at one time: F1 and F2 as [u, x], for all sites u and this rank's x."""
        by_site = np.moveaxis(f, 2, 0).take(place, axis=2)
        outgoing = [by_site[..., slab] for slab in rows.slabs]
        shapes = [(2, len(sites), len(rows)) for sites in sites_of_ranks]
        total = np.zeros((2, rows.size, len(rows)))
        for sites, term in zip(sites_of_ranks, rows.team.all_to_all(outgoing, shapes), strict=True):
            total[:, sites] += term
        return total
