"""The exchange in O(N^5): T is built for one occupied orbital at a time, as in DF-MP2.

It serves any Hamiltonian, with arrays of the size of B[i, a, x] that are divided among the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.exchange.dressing import dress_in_bands
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.explicit import ExplicitPairs, vertex_bytes
from brpa_mpi.correlation.precision import may_round, precision_for
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.screening.amplitude_solver import AmplitudeSolver
from brpa_mpi.correlation.screening.amplitudes import Adiabatic, Amplitudes, Ring
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.divided import TeamArray
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Sums

PAIRS_PER_PRODUCT = 1024  # rows of T at a time: enough for GEMM, and they stay in the cache
# Denominators are exact here, so an error in L reaches only the part of the exchange energy that
# screening removes. That is about a tenth of the direct energy, and at most half.
SCREENED_EXCHANGE = 0.2
MOST_EXCHANGE = 0.5  # of the direct energy, as for two electrons


def block_bytes(max_memory: float) -> float:
    """The size of one work array. A few exist at a time, and larger ones are no faster."""
    return min(max_memory / 16, 64e6)


def in_single_precision(request: Request, size: int, direct: float) -> bool:
    """Whether ring amplitudes with this `direct` energy are built and contracted in it."""
    exchange, allowed = MOST_EXCHANGE * abs(direct), budget.BAND_ROUNDING.allowed(request.error)
    return not request.sigma and precision_for(request, size, exchange, allowed) is np.float32


def band_error(request: Request, direct: float) -> float:
    """The relative error of the exchange that the compression of L in bands may cause."""
    return budget.BANDS.allowed(request.error) / (MOST_EXCHANGE * abs(direct) + 1e-300)


class Quintic(Algorithm):
    """The loop over occupied orbitals i is split over ranks."""

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        amplitudes = AmplitudeSolver.cost(work, ExplicitPairs.cost(work), work.request.exchange)
        return [amplitudes] * work.screened + [cls._loop_cost(work)]

    @classmethod
    def _loop_cost(cls, work: Workload) -> Cost:
        n, request, hamiltonian = work.size, work.request, work.hamiltonian
        vertices = 8.0 * work.pairs * n
        integrals = sum(hamiltonian.vertex_cost(*count) for count in work.counts)
        if not request.exchange:
            return Cost(integrals) + vertex_bytes(work, 8, 8)
        like = sum((occupied * virtual) ** 2 for occupied, virtual in work.counts)
        couples = work.pairs**2 if request.sigma else (like if work.screened else work.pairs**2) / 2
        gemms = {"first-order": 1, "ring": 2, "adiabatic": 1 + work.nodes}[request.amplitudes]
        single = request.amplitudes == "ring" and in_single_precision(request, n, work.energy)
        time = couples * (
            (gemms + request.sigma) * (1.2 if single else 2.3) * n + 250 + 400 * request.sigma
        )
        ring = request.amplitudes == "ring"
        time += (
            ring
            * min(work.nodes, 6)
            * work.pairs
            * n**2
            * (1.0 if single else 2.3)
            * work.blas_slowdown
        )
        if request.sigma:
            integrals += sum(hamiltonian.vertex_cost(sum(c), sum(c)) for c in work.counts)
        occupied, virtual = np.max(work.counts, axis=0).tolist()
        block = min(
            block_bytes(work.max_memory),
            8.0 * min(occupied * virtual, max(PAIRS_PER_PRODUCT, virtual)) * max(n, virtual),
        )
        held = (8, 4, 4 if single else 8) if ring else (8,) if work.on_grid else (8, 8)
        shared = min(2 * block_bytes(work.max_memory), 4 * vertices) * request.sigma
        calls = 0.25 * MILLISECOND * occupied * len(work.counts) ** 2
        stacks = {"first-order": 0.0, "ring": 1.5, "adiabatic": 2.4}[work.request.amplitudes]
        private = 3 * block + stacks * work.stack_bytes
        return vertex_bytes(work, *held) + Cost(
            time + integrals + calls, 0, shared, 2 * vertices * request.sigma, private, occupied
        )

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        single = may_round(self.request, self.hamiltonian.kernel.size)
        pairs = ExplicitPairs(self.hamiltonian, channels, self.runtime, single)
        amplitudes = None  # first-order ones need no grid here
        if self.request.amplitudes != "first-order":
            amplitudes = self.solver(pairs, self.request, SCREENED_EXCHANGE * self.request.exchange)
        self.sizes = dict(self.solver.sizes)
        if amplitudes and not self.request.exchange:
            return Correlation(amplitudes.direct, 0.0, None, amplitudes.opposite_spin)
        with self.runtime.timed("exchange"):
            loop = _Loop(self, pairs, amplitudes)
            count, resumes = len(loop.items), self.runtime.resume_from is not None
            energies, sigma = self.runtime.sum_over(
                "quintic exchange", count, loop.add, loop.collect
            )
        if amplitudes:
            direct, opposite = amplitudes.direct, amplitudes.opposite_spin
        else:  # a stored loop does not keep this term, so after a resume it is not known
            direct, opposite = float(energies[0]), None if resumes else loop.opposite_spin()
        sigma_if_asked = sigma if self.request.sigma else None
        return Correlation(direct, float(energies[1]), sigma_if_asked, opposite)


@dataclass(frozen=True)
class _Spin:
    """One channel's factors of T."""

    channel: Channel
    bare: TeamArray  # B[i, a, x]
    dressed: TeamArray  # S[i, a, x]; B itself unless the amplitudes are the ring ones


class _Loop:
    def __init__(self, owner: Quintic, pairs: ExplicitPairs, amplitudes: Amplitudes | None) -> None:
        self._hamiltonian, self._runtime = owner.hamiltonian, owner.runtime
        self._kernel: Kernel = owner.hamiltonian.kernel
        self._amplitudes, self._sigma = amplitudes, owner.request.sigma
        self._spins = self._factors(pairs, owner.request)
        # The costliest first: an energy needs only j <= i.
        self.items = [(s, i) for s, x in enumerate(self._spins) for i in range(len(x.bare))[::-1]]
        self._energies, self._opposite_spin = np.zeros(2), 0.0
        # For each spin, i -> (sum_jb T~ B[jb] V, sum_jb T~ f0_jb).
        self._contracted: list[dict[int, tuple[Array, Array]]] = [{} for _ in self._spins]

    def _factors(self, pairs: ExplicitPairs, request: Request) -> list[_Spin]:
        if not isinstance(ring := self._amplitudes, Ring):
            return list(map(_Spin, pairs.channels, pairs.doubles, pairs.doubles))
        vertices, run = pairs.doubles, self._runtime
        if in_single_precision(request, self._kernel.size, ring.direct):
            vertices = pairs.singles
            self._kernel = self._kernel.in_precision(np.float32, pairs.rows)
        error = band_error(request, ring.direct)
        return [
            _Spin(channel, bare, dress_in_bands(ring, bare, channel.transitions, error, run))
            for channel, bare in zip(pairs.channels, vertices, strict=True)
        ]

    def add(self, item: int) -> None:
        s, i = self.items[item]
        spin = self._spins[s]
        w = spin.channel.transitions[i]
        potential = self._kernel.apply_right(spin.bare[i])
        left = self._left_factor(spin, i)
        y, singles = np.zeros(potential.shape), np.zeros(len(w))
        for other, occupied, count in self._partners(s, i):
            bare = other.bare[occupied]
            integrals = np.tensordot(bare, potential, axes=(2, 1))  # (jb|ia) as [j, b, a]
            t = self._amplitude_block(left, w, other, occupied, integrals)
            weight = spin.channel.weight * count / 2
            if self._amplitudes is None:  # else the direct energy is known
                direct = weight * other.channel.weight * _dot(t, integrals)
                self._energies[0] += direct
                self._opposite_spin += direct * (other is not spin)
            if other is spin:
                self._energies[1] -= weight * _dot(t.swapaxes(1, 2), integrals)
            if self._sigma:
                combined = other.channel.weight * t - (t.swapaxes(1, 2) if other is spin else 0)
                y += np.tensordot(combined, bare, axes=([0, 1], [0, 1]))
                singles += np.tensordot(other.channel.fock_ov[occupied], combined)
        if self._sigma:
            self._contracted[s][i] = self._kernel.apply_right(y), singles

    def opposite_spin(self) -> float:
        """Of the first-order direct energy, the part between two channels. Collective."""
        return self._runtime.team.total(self._opposite_spin)

    def _partners(self, s: int, i: int) -> list[tuple[_Spin, slice, int]]:
        """Blocks of orbitals j, and how often each counts. An energy takes each pair once."""
        partners = []
        for index, other in enumerate(self._spins):
            occupied, virtuals, size = other.bare.shape
            length = 8 * virtuals * max(size, self._spins[s].bare.shape[1])
            fitting = int(block_bytes(self._runtime.max_memory) / length)
            width = max(1, min(fitting, PAIRS_PER_PRODUCT // virtuals))
            if self._sigma:
                partners += [(other, part, 1) for part in blocks(occupied, width)]
            elif index == s:
                partners += [(other, part, 2) for part in blocks(i, width)]
                partners += [(other, slice(i, i + 1), 1)]
            elif index < s and self._amplitudes is None:
                partners += [(other, part, 2) for part in blocks(occupied, width)]
        return partners

    def _left_factor(self, spin: _Spin, i: int) -> Array:
        if isinstance(self._amplitudes, Adiabatic):
            return self._amplitudes.half(spin.bare[i], spin.channel.transitions[i])
        return self._kernel.apply_right(spin.dressed[i])

    def _amplitude_block(
        self, left: Array, w: Array, other: _Spin, occupied: slice, integrals: Array
    ) -> Array:
        """T[j, b, a] for one i, whose transition energies are `w`."""
        other_w = other.channel.transitions[occupied]
        if self._amplitudes is None:
            return integrals / np.add.outer(-other_w, -w)
        if isinstance(self._amplitudes, Ring):
            t = np.tensordot(other.dressed[occupied], left, axes=(2, 1))
            t /= np.add.outer(-other_w.astype(t.dtype), -w.astype(t.dtype))
            return t
        t, bare = np.zeros(integrals.shape), other.bare[occupied]
        for weights, half in zip(self._amplitudes.nodes.basis(other_w), left, strict=True):
            t += weights[:, :, None] * np.tensordot(bare, half, axes=(2, 1))
        return t

    def collect(self) -> Sums:
        energies, self._energies = self._energies, np.zeros(2)
        if not self._sigma:
            return Sums.of_energies(*energies)
        spins = zip(self._spins, self._contracted, strict=True)
        sigma = np.array([self._sigma_of(spin.channel, rows) for spin, rows in spins])
        return Sums(energies, Rows(self._runtime.team, sigma.shape[-1]).reduce_scatter(sigma))

    def _sigma_of(self, channel: Channel, rows: dict[int, tuple[Array, Array]]) -> Array:
        """sigma_qi = sum_a (qa|Y_ia) and sigma_aq = -sum_i (iq|Y_ia), from this rank's i."""
        orbitals = np.hstack([channel.occupied, channel.virtual])
        count, occupied, size = orbitals.shape[1], len(channel.e_occupied), self._kernel.size
        sigma = np.zeros((count, count))
        own = list(rows)
        y = np.empty((len(own), count - occupied, size))
        for row, i in enumerate(own):
            y[row], sigma[occupied:, i] = rows.pop(i)
        width = max(1, int(2 * block_bytes(self._runtime.max_memory) / (8 * count * size)))
        for q in blocks(count, width):
            b = self._hamiltonian.vertex(self._runtime.team, channel.spin, orbitals[:, q], orbitals)
            sigma[q, own] += np.tensordot(b[:, occupied:], y, axes=([1, 2], [1, 2]))
            for row, i in enumerate(own):
                sigma[occupied:, q] -= y[row] @ b[:, i].T
        return orbitals @ sigma @ orbitals.T


def _dot(first: Array, second: Array) -> float:
    """Short sums in the arrays' own precision, and their total in float64."""
    return float(np.einsum("jba,jba->jb", first, second).sum(dtype=float))
