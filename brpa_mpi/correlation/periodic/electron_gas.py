"""The correlation of the electron gas. Each q has one auxiliary function, so L_m(q) is a number.

Momentum fixes b = i + j - a, and all follows from the terms

    e_ija = -L(w_ia) v(a - i) L(w_jb) / (w_ia + w_jb) * (2 v(a - i) - v(b - i))

Their sum is the energy, and their sums at fixed i and a are sigma_ii and -sigma_aa. One i stands
for its whole star, which leaves about a thirtieth of the N^3 terms.
"""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.quintic import SCREENED_EXCHANGE
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.periodic import transfers
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.plane_waves import ElectronGas, Stars
from brpa_mpi.parallel.runtime import Runtime, Sums
from brpa_mpi.quadrature.exponentials import Functions

_FLOPS_PER_TERM = 1500.0  # of NumPy's lookups and passes
_TABLES = 10  # [j, a] that a rank holds at once


class GasPairs(Pairs):
    """Q_f(q) = 2 sum_i f(w_i,i+q), which is the same for all q of a star."""

    def __init__(self, gas: ElectronGas, channels: Sequence[Channel], runtime: Runtime) -> None:
        self._gas, self._blocks = gas, gas.transfer_kernel(runtime.team).blocks
        super().__init__(channels, self._blocks, runtime)
        (channel,), filled = channels, gas.nelec[0]
        self.holes, self.particles = gas.waves[:filled], gas.waves[filled:]
        self.hole_stars, self.particle_stars = Stars.among(self.holes), Stars.among(self.particles)
        # Orbitals are the waves, up to their order and to rotations among equal levels.
        e_i = np.einsum("xi,xi,i->x", channel.occupied, channel.occupied, channel.e_occupied)
        e_a = np.einsum("xa,xa,a->x", channel.virtual, channel.virtual, channel.e_virtual)
        self.w = e_a[filled:] - e_i[:filled, None]

    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        gas, (_, i, counts) = self._gas, self.hole_stars
        stars, sizes = gas.transfer_stars(self.particles - self.holes[i, None]), gas.transfer_sizes
        values = 2 * counts[:, None] * functions(self.w[i])
        sums = np.array([np.bincount(stars.ravel(), x.ravel(), len(sizes)) for x in values]) / sizes
        return sums[:, self._blocks.own_blocks, None, None], 0.0


class PlaneWaves(Algorithm):
    """Ranks split the stars of the transfers in step 2, and those of the holes in step 3."""

    hamiltonian: ElectronGas

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        stars = 2 + work.hamiltonian.nelec[0] // 24
        steps = [transfers.screening_cost(work, 1, work.hamiltonian.size // 8 + 1)]
        time, tables = _FLOPS_PER_TERM * work.pairs, _TABLES * 8.0 * work.pairs
        loop = Cost(stars * time, work.nodes * time, private_bytes=tables, items=stars)
        return steps + [loop] * work.request.exchange

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        request, pairs = self.request, GasPairs(self.hamiltonian, channels, self.runtime)
        amplitudes = self.solver(pairs, request, SCREENED_EXCHANGE * request.exchange)
        self.sizes = dict(self.solver.sizes)
        if not request.exchange:
            return Correlation(amplitudes.direct, 0.0)
        with self.runtime.timed("exchange"):
            exchange, *levels = self._sum_terms(pairs, self._dressing(pairs, amplitudes))
        sigma = (self.rows.identity() * levels)[None] if request.sigma else None
        return Correlation(amplitudes.direct, float(exchange), sigma)

    def _dressing(self, pairs: GasPairs, amplitudes: Amplitudes) -> Array:
        """L(w_jb) at the transfer b - j, as [j, b]. Collective."""
        if self.request.amplitudes == "first-order":
            return np.ones(pairs.w.shape)
        part = transfers.screening_of(amplitudes)
        screening = transfers.blocks_of(amplitudes).gathered(part)[:, :, 0, 0]
        basis = amplitudes.nodes.basis(pairs.w[pairs.hole_stars.first])
        return np.array(
            [
                (basis[:, star] * screening[:, q]).sum(axis=0)
                for hole, star in zip(pairs.holes, pairs.hole_stars.of, strict=True)
                for q in [self.hamiltonian.transfer_stars(pairs.particles - hole)]
            ]
        )

    def _sum_terms(self, pairs: GasPairs, dressing: Array) -> Array:
        """The exchange energy, and then the diagonal of sigma. Collective."""
        gas, holes, particles = self.hamiltonian, pairs.holes, pairs.particles
        # A whole vector becomes one number, so that b = i + j - a is one subtraction and a lookup.
        reach = int(2 * np.abs(holes).max() + np.abs(particles).max())
        strides = (2 * reach + 1) ** np.arange(3)
        place_of = np.full((2 * reach + 1) ** 3, -1)
        place_of[(particles + reach) @ strides] = np.arange(len(particles))
        j_less_a = ((holes + reach) @ strides)[:, None] - particles @ strides
        v = np.array([gas.interaction(particles - hole) for hole in holes])  # v(b - i) is v[j, a]
        stars, others = pairs.hole_stars, pairs.particle_stars
        sums = np.zeros(1 + gas.size)
        of_holes, of_particles = sums[1 : 1 + len(holes)], sums[1 + len(holes) :]

        def work(star: int) -> None:
            i, count = stars.first[star], stars.sizes[star]
            b = place_of[j_less_a + holes[i] @ strides]
            l_jb, w_jb = (np.take_along_axis(x, b, axis=1) for x in (dressing, pairs.w))
            t = -(dressing[i] * v[i]) * l_jb * (b >= 0) / (pairs.w[i] + w_jb)
            exchange = np.einsum("ja,ja->a", t, v)
            terms = 2 * v[i] * t.sum(axis=0) - exchange  # for each a
            sums[0] -= count * exchange.sum()
            of_holes[stars.of == star] += terms.sum()
            of_particles[:] -= count * (np.bincount(others.of, terms) / others.sizes)[others.of]

        def collect() -> Sums:
            found, sums[:] = Sums.of_vector(sums), 0
            return found

        return self.runtime.sum_over(
            "plane-wave exchange", len(stars.first), work, collect
        ).energies
