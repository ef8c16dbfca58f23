"""The exchange and sigma of a crystal: `quintic` with momentum conservation, in Nk^3 products.

For I = (i at k, a at k + q) and J with the transfer -q, (I|J) = B[I] V B[J]^T and

    t_IJ = -S[I] V S[J]^T / (w_I + w_J)

The amplitudes T are the conjugates of t. The exchange joins them with integrals at another q.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, adjoint, blocks
from brpa_mpi.correlation.exchange.dressing import dress_band
from brpa_mpi.correlation.exchange.quintic import (
    SCREENED_EXCHANGE,
    band_error,
    in_single_precision,
)
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.bands import bands
from brpa_mpi.correlation.periodic import transfers
from brpa_mpi.correlation.periodic.crystal_pairs import CrystalPairs, arrivals, transitions
from brpa_mpi.correlation.precision import may_round
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, Ring
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.hamiltonian.crystal import CrystalHamiltonian, pair_images
from brpa_mpi.parallel.runtime import Sums

_AMPLITUDES_AT_A_TIME = 2_000_000  # 32 MB, of which a few copies exist. Stored loops depend on it.
_SHAPES = 4  # that a band of transitions typically needs


class CrystalQuintic(Algorithm):
    """Ranks split the transfers in steps 1 and 2, and the occupied orbitals i in step 3."""

    hamiltonian: CrystalHamiltonian

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        assert work.hamiltonian.mesh
        points, n, request = len(work.hamiltonian.mesh), work.size, work.request
        pairs, half = points**2 * work.pairs, points // 2 + 1
        vertex = Cost(shared_bytes=16.0 * pairs * n)
        sums = Cost((_SHAPES + 2) * 5.0 * pairs * n**2, 100.0 * pairs * n * work.hamiltonian.size)
        steps = [vertex + sums + transfers.screening_cost(work, n, half)]
        if request.exchange:
            like = points**3 * sum((i * a) ** 2 for i, a in work.counts)
            products = like * ((12.0 if request.sigma else 2.5) * n + 200)
            time = products + _SHAPES * 6.0 * pairs * n**2 * work.screened
            copies = 6 * 16.0 * min(_AMPLITUDES_AT_A_TIME, like / points**2)
            steps.append(vertex + vertex + Cost(time, private_bytes=copies, items=half))
        return steps

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        request, runtime = self.request, self.runtime
        single = may_round(request, self.hamiltonian.kernel.size)
        pairs = CrystalPairs(self.hamiltonian, channels, runtime, single)
        amplitudes = self.solver(pairs, request, SCREENED_EXCHANGE * request.exchange)
        self.sizes, opposite = dict(self.solver.sizes), amplitudes.opposite_spin
        if not request.exchange:
            return Correlation(amplitudes.direct, 0.0, None, opposite)
        with runtime.timed("exchange"):
            loop = _Loop(self, pairs, amplitudes)
            sums = runtime.sum_over("crystal exchange", len(loop.items), loop.add, loop.collect)
        sigma = self.rows.part(loop.sigma_of(sums.energies[1:])) if request.sigma else None
        return Correlation(amplitudes.direct, float(sums.energies[0]), sigma, opposite)


@dataclass(frozen=True)
class _Spin:
    """One channel's arrays, as [q, k, i, a, ...]."""

    channel: Channel
    w: Array
    bare: Array  # B
    dressed: Array  # S
    potential: Array | None  # B Z(w), for the direct sigma of first-order amplitudes


class _Loop:
    def __init__(self, owner: CrystalQuintic, pairs: CrystalPairs, amplitudes: Amplitudes) -> None:
        self._hamiltonian, self._request = owner.hamiltonian, owner.request
        self._amplitudes, self._team, self._mesh = (
            amplitudes,
            owner.runtime.team,
            owner.hamiltonian.mesh,
        )
        mesh, sigma, self._arrivals = self._mesh, self._request.sigma, arrivals(self._mesh)
        single = in_single_precision(self._request, pairs.rows.size, amplitudes.direct)
        self._dtype = np.complex64 if single else np.complex128
        self._spins = list(map(self._factors, pairs.channels, pairs.vertices))
        # One pair of k-points stands for all its images in an energy, and for two in sigma.
        counts = np.bincount(pair_images(mesh)[: 2 if sigma else 4].min(axis=0).ravel())
        self._counts = np.pad(counts, (0, len(mesh) ** 2 - len(counts))).reshape(len(mesh), -1)
        if sigma:
            self._counts[mesh.half] = mesh.multiplicities[:, None]
            self._singles = self._singles_potential()
        self.items = [
            (s, k, i)
            for s, spin in enumerate(self._spins)
            for k in mesh.half
            for occupied, virtual in [spin.w.shape[2:]]
            for i in blocks(occupied, max(1, _AMPLITUDES_AT_A_TIME // (spin.w[0].size * virtual)))
        ]
        size = self._hamiltonian.size * sigma
        self._energy, self._sigma = (
            0.0,
            np.zeros((len(self._spins), len(mesh), size, size), complex),
        )

    def _factors(self, channel: Channel, bare: Array) -> _Spin:
        amplitudes, w = self._amplitudes, transitions(self._mesh, channel)
        if isinstance(amplitudes, Ring):
            dressed = self._through(amplitudes.screening - amplitudes.rows.identity(), bare, w, 1)
            return _Spin(channel, w, bare, dressed, None)
        if not self._request.sigma:
            return _Spin(channel, w, bare, bare, None)
        potential = self._through(transfers.potential_of(amplitudes), bare, w, 0)
        return _Spin(channel, w, bare, bare, potential)

    def _through(self, part: Array, bare: Array, w: Array, identity: int) -> Array:
        """B (identity + A(w)) at all transfers, from this rank's A at the nodes. Collective."""
        amplitudes, team, mesh = self._amplitudes, self._team, self._mesh.transfers
        on_half = transfers.blocks_of(amplitudes).gathered(part.astype(self._dtype))
        result, own = team.shared.empty(bare.shape, self._dtype), team.slab(len(mesh))
        error = band_error(self._request, amplitudes.direct)
        error *= budget.CANCELLATION / budget.screening_sensitivity(amplitudes.screening_ratio)
        for q in range(len(mesh))[own]:
            held = min(q, mesh.opposite[q])
            matrices = on_half[:, np.searchsorted(mesh.half, held)]
            matrices = matrices if held == q else matrices.conj()
            rows, target = (x[q].reshape(w[q].size, -1) for x in (bare, result))
            for band in bands(energies := w[q].ravel()):
                b = rows[band].astype(self._dtype)
                target[band] = dress_band(
                    identity * b, b, energies[band], amplitudes.nodes, matrices, error
                )
        return team.shared.assemble(result, own)

    def add(self, item: int) -> None:
        """The orbitals i at one k, with all a, j and b. Arrays are [q, i, a, j, b]."""
        s, k, i = self.items[item]
        spin, mesh, signs = self._spins[s], self._mesh, self._hamiltonian.signs
        every, back = np.arange(len(mesh)), mesh.transfers.opposite
        left_bare, left_dressed = (
            (x[:, k, i] * signs[:, None, None]).astype(self._dtype)
            for x in (spin.bare, spin.dressed)
        )
        y, singles = np.zeros(left_bare.shape, complex), np.zeros(spin.w[0, k, i].shape, complex)
        for other in np.flatnonzero(self._counts[k]).tolist():
            bare = spin.bare[back, other].astype(self._dtype)
            integrals = _products(left_bare, bare)
            t = (
                integrals
                if spin.dressed is spin.bare
                else _products(left_dressed, spin.dressed[back, other])
            )
            denominators = spin.w[:, k, i, :, None, None] + spin.w[back, other][:, None, None]
            t = t / -denominators.astype(t.real.dtype)
            # With a at k + q, b lies at the transfer q' = k_other - k - q from i.
            swapped = t[mesh.transfer(self._arrivals[every, k], other)].swapaxes(2, 4)
            overlap = np.vecdot(swapped, integrals).real.sum(dtype=float)
            self._energy -= self._counts[k, other] * spin.channel.weight / 2 * overlap / len(mesh)
            if self._request.sigma:
                exchanged = -swapped.conj().reshape(len(mesh), singles.size, -1)
                y += (exchanged @ bare.reshape(len(mesh), -1, signs.shape[1])).reshape(y.shape)
                singles += (exchanged[0] @ spin.channel.fock_ov[other].ravel()).reshape(
                    singles.shape
                )
        if self._request.sigma:
            self._add_sigma(s, k, i, y * signs[:, None, None], singles)

    def _singles_potential(self) -> Array:
        """x[m] = sum_n U_mn sum_J l_n(w_J) B[J] f0_J^*, at q = 0. Collective."""
        basis = self._amplitudes.nodes.basis
        source = sum(
            spin.channel.weight
            * np.tensordot(
                basis(spin.w[0]) * spin.channel.fock_ov.conj(), spin.bare[0], axes=3
            ).real
            for spin in self._spins
        )
        return transfers.uniform_response(self._amplitudes, np.asarray(source))

    def _add_sigma(self, s: int, k: int, i: slice, y: Array, singles: Array) -> None:
        """sigma_pi = sum_a B[pa] Y[ia] and sigma_ap = -sum_i B[ip] Y[ia], Y = sum_J T~ B[J] V.

        `y` and `singles` hold the exchange's terms, and the direct ones are added here.
        """
        spin, hamiltonian = self._spins[s], self._hamiltonian
        if spin.potential is None:
            change = spin.dressed[:, k, i] - spin.bare[:, k, i]
            y += change.conj() * hamiltonian.signs[:, None, None]
        else:
            y += spin.potential[:, k, i].conj()
        basis = self._amplitudes.nodes.basis(spin.w[0, k, i])
        singles += np.einsum("mia,iax,mx->ia", basis, spin.bare[0, k, i], self._singles).conj()
        holes, particles = spin.channel.occupied[k][:, i], spin.channel.virtual
        unit, sigma, count = np.eye(hamiltonian.size), self._sigma[s], self._counts[k, 0]
        to_holes = particles[k] @ singles.T
        for own, target in zip(y, self._arrivals[:, k], strict=True):
            from_particles = hamiltonian.factors(k, target, unit, particles[target])
            to_holes += np.tensordot(from_particles, own, axes=([1, 2], [1, 2]))
            from_holes = hamiltonian.factors(k, target, holes, unit)
            sigma[target] -= (
                count * particles[target] @ np.tensordot(own, from_holes, ([0, 2], [0, 2]))
            )
        sigma[k] += count * to_holes @ adjoint(holes)

    def collect(self) -> Sums:
        found = Sums.of_vector(np.array(self._energy), self._sigma)
        self._energy, self._sigma = 0.0, np.zeros_like(self._sigma)
        return found

    def sigma_of(self, summed: Array) -> Array:
        """The whole sigma[channel, k, x, y], from the sum of what `collect` gave for it."""
        return self._mesh.symmetrised(summed.copy().view(complex).reshape(self._sigma.shape))


def _products(left: Array, right: Array) -> Array:
    """[q, i, a, j, b] from [q, i, a, P] and [q, j, b, P]."""
    flat_left, flat_right = (x.reshape(len(x), -1, x.shape[-1]) for x in (left, right))
    return (flat_left @ flat_right.mT).reshape(*left.shape[:-1], *right.shape[1:-1])
