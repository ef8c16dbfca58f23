"""One channel's sum over pairs of clusters, and its estimates of what each pair adds."""

from collections.abc import Callable, Sequence

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.grid_algorithm import ExchangeTask
from brpa_mpi.correlation.exchange.sparse.cluster_pair import Allowance, potentials
from brpa_mpi.correlation.exchange.sparse.local_orbitals import local_orbitals, own_clusters
from brpa_mpi.correlation.exchange.sparse.sigma import Partners
from brpa_mpi.correlation.request import Channel, transition_range
from brpa_mpi.parallel.rows import Rows

# The estimates are root sums of squares, but terms largely share their sign. These factors make up
# for that, as found on chains, sheets and clusters of hydrogen, and on Hubbard and PPP models.
_ENERGY_COHERENCE, _SIGMA_COHERENCE = 100.0, 25.0
_TINY = 1e-100


class ChannelLoop:
    """Made collectively."""

    def __init__(
        self, task: ExchangeTask, channel: Channel, v: Array, clusters: Sequence[Array], rows: Rows
    ) -> None:
        self._task, self._channel, self._v, self._rows = task, channel, v, rows
        self._clusters, self._energy = len(clusters), 0.0
        part = rows.part(v)
        self._v_size = max(*rows.team.gather(max(part.max(initial=0), -part.min(initial=0))), _TINY)
        # Before its K is known, a pair's |T| is taken as V / (w + w') at its very largest.
        self._largest_amplitude = self._v_size / (2 * transition_range([channel])[0])
        # What a term with |T| = 1 and products of norm 1 adds to the energy; and to an element of
        # sigma, over what that may miss.
        self._energy_unit = _ENERGY_COHERENCE * channel.weight * self._v_size
        per_site = budget.SPARSE.allowed(task.error) / rows.size
        self._sigma_unit = _SIGMA_COHERENCE * self._v_size / per_site
        cutoff = 1 / (self._sigma_unit * max(self._largest_amplitude, 1))
        self._holes, self._particles = local_orbitals(
            channel, task.core.times, clusters, cutoff, task.dtype, rows.team, task.sigma
        )
        # The squared norm of all the products of one cluster's particles with another's holes.
        self._products = self._by_clusters(
            lambda block: self._particles.envelopes[block] @ self._holes.envelopes.T
        )
        if task.sigma:
            self._f1, self._f2 = Partners(self._holes), Partners(self._particles)
            self._fock = self._local_fock()
            self._singles = self._by_clusters(self._fock_squares)

    def _by_clusters(self, rows_of: Callable[[slice], Array]) -> Array:
        """A table [cluster, cluster] on each node, from blocks of its rows. Collective."""
        shared, (own, parts) = self._rows.team.shared, own_clusters(self._rows.team, self._clusters)
        table = shared.empty((self._clusters, self._clusters))
        for block in parts:
            table[block] = rows_of(block)
        return shared.assemble(table, own)

    def _local_fock(self) -> Array:
        """f0[a, j] between all local orbitals, on each node: about 2 N^3. Collective."""
        holes, particles, team = self._holes, self._particles, self._rows.team
        fock = team.shared.empty((len(particles.values), len(holes.values)), self._task.dtype)
        own, parts = own_clusters(team, self._clusters)
        for place in map(particles.rows_of, parts):
            fock[place] = particles.canonical[place] @ self._channel.fock_ov.T @ holes.canonical.T
        return team.shared.assemble(fock, particles.rows_of(own))

    def _fock_squares(self, block: slice) -> Array:
        """|f0|^2 between clusters, in units of V."""
        owners = np.repeat(np.arange(self._clusters), np.diff(self._holes.starts))
        squares = [
            np.square(self._fock[self._particles.rows(cluster)], dtype=float).sum(axis=0)
            for cluster in range(block.start, block.stop)
        ]
        return np.array([np.bincount(owners, x, self._clusters) for x in squares]) / self._v_size**2

    def energy_estimates(self) -> Array:
        """The most that each pair of clusters is expected to add."""
        products = np.sqrt(self._products * self._products.T)
        return self._largest_amplitude * self._energy_unit * products

    def sigma_estimates(self) -> Array:
        """The same for an element of sigma, over what that may miss."""
        if not self._task.sigma:
            return np.zeros(self._products.shape)
        sources = self._products + self._singles
        return self._largest_amplitude * self._sigma_unit * np.sqrt(np.maximum(sources, sources.T))

    def add(self, first: int, second: int, core: Array, allowed: float) -> None:
        """Add a pair and its mirror image, from their K[p, q], to within an `allowed` energy."""
        amplitude = self._amplitude(first, second, core) + _TINY
        energy = min(allowed / (amplitude * self._energy_unit), 1.0) ** 2
        if not self._task.sigma:  # both images have the same energy
            self._add_image(first, second, core, Allowance(energy, np.inf), 1 + (first != second))
            return
        allowance = Allowance(energy, min(1 / (amplitude * self._sigma_unit), 1.0) ** 2)
        self._add_image(first, second, core, allowance, 1)
        if first != second:
            self._add_image(second, first, core.T, allowance, 1)

    def _amplitude(self, first: int, second: int, core: Array) -> float:
        """The Frobenius norm of the pair's T, which is far below that of the ill-conditioned K."""
        left, right = (
            (self._holes.overlaps[cluster] * self._particles.overlaps[cluster])[:count, :count]
            for cluster, count in zip((first, second), core.shape, strict=True)
        )
        return float(np.sqrt(abs(np.vdot(left @ core, core @ right))))

    def _add_image(
        self, first: int, second: int, core: Array, allowance: Allowance, count: int
    ) -> None:
        holes, particles, fock = self._holes, self._particles, None
        spans = holes.span(first), particles.span(first), holes.span(second), particles.span(second)
        if self._task.sigma:
            fock = self._fock[particles.rows(first), holes.rows(second)].astype(float)
        found = potentials(spans, core, self._v, allowance, fock, self._v_size)
        if found is None:
            return
        f2 = found.field * found.holes
        energy = float(np.vecdot(f2, found.particles).sum(dtype=float))
        self._energy -= count * self._channel.weight / 2 * energy
        if self._task.sigma:
            f1 = (found.field + found.constant[:, None]) * found.particles
            self._f1.add(first, found.i, found.sites, f1)
            self._f2.add(second, found.b, found.sites, f2)

    def collect_energy(self) -> float:
        """This rank's term."""
        energy, self._energy = self._energy, 0.0
        return energy

    def collect_sigma(self) -> Array:
        """This rank's part. Collective."""
        return self._rows.transposed(self._f2.collect(self._rows)) - self._f1.collect(self._rows)
