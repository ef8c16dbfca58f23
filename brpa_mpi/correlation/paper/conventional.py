"""Algorithms 1-3: N^5 time, N^3 memory for S, and no stored T.

Names follow the pseudocode, with the indices as a suffix. The paper's x includes the spin. Here
a sum over a second pair (j, b) is a loop over channels, and exchange terms stay within one.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.explicit import ExplicitPairs
from brpa_mpi.correlation.paper.inner import InnerSolver
from brpa_mpi.correlation.request import Channel, energy_of
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.runtime import Sums


def mp2c(a: int, own: Channel, channels: Sequence[Channel], v: Kernel) -> tuple[Array, float]:
    """Algorithm 1, for one a: its part of sigma0, and of the direct energy."""
    phi_a, phi_ix = own.virtual[:, a], own.occupied.T
    x_ix = v.apply_right(phi_ix * phi_a)
    sigma, direct = np.zeros((v.size, v.size)), 0.0
    for i, phi_i in enumerate(phi_ix):
        x, x_x = 0.0, np.zeros(v.size)
        for other in channels:
            # The two terms of Y_jx are contracted apart, since the result splits the energy.
            denominator = own.transitions[i, a] + other.transitions
            coulomb_jb = (x_ix[i] * other.occupied.T) @ other.virtual  # 2 alpha^3 n^5
            x_jb = -other.weight * coulomb_jb / denominator
            direct += own.weight / 2 * float(np.vdot(x_jb, coulomb_jb))
            if other is own:
                x_jb += (x_ix * phi_i) @ own.virtual / denominator
            x += float(np.vdot(x_jb, other.fock_ov))
            y_jx = x_jb @ other.virtual.T  # 2 alpha^3 n^5
            x_x += np.einsum("xj,jx->x", other.occupied, y_jx)
        x_x = v.apply(x_x)
        sigma += np.outer(phi_a * (x + x_x), phi_i) - np.outer(phi_a, phi_i * x_x)
    return sigma, direct


def in_brpa_c(
    a: int, own: Channel, s_own: Array, channels: Sequence[Channel], s: Sequence[Array], v: Kernel
) -> Array:
    """Algorithm 2, for one a: what the loop over i adds to R[j, x]. S is [occupied, virtual, x]."""
    x_jx = v.apply_right(s_own[:, a])
    r_jx = np.zeros_like(x_jx)
    for other, s_ibx in zip(channels, s, strict=True):
        for i, s_bx in enumerate(s_ibx):
            x_jb = x_jx @ s_bx.T  # 2 alpha^3 n^5
            x_jb /= own.transitions[:, a, None] + other.transitions[i]
            y_jx = x_jb @ other.virtual.T  # 2 alpha^3 n^5
            r_jx += y_jx * (other.weight * other.occupied[:, i])
    return r_jx


def out_brpa_c(
    a: int, own: Channel, s_own: Array, channels: Sequence[Channel], s: Sequence[Array], v: Kernel
) -> Array:
    """Algorithm 3, for one a: its part of sigma."""
    x_jx = v.apply_right(s_own[:, a])
    xa_j, xa_jx = np.zeros(len(x_jx)), np.zeros_like(x_jx)
    for other, s_ibx in zip(channels, s, strict=True):
        for i, s_bx in enumerate(s_ibx):
            y_jb = x_jx @ s_bx.T  # 2 alpha^3 n^5
            y_jb /= own.transitions[:, a, None] + other.transitions[i]
            y_jx = y_jb @ other.virtual.T  # 2 alpha^3 n^5
            xa_j -= other.weight * y_jb @ other.fock_ov[i]
            xa_jx -= y_jx * (other.weight * other.occupied[:, i])
            if other is own:
                xa_j[i] += np.vdot(y_jb, own.fock_ov)
                xa_jx[i] += np.einsum("jx,xj->x", y_jx, own.occupied)
    xa_jx = v.apply_right(xa_jx)
    phi_a, phi_ix = own.virtual[:, a], own.occupied.T
    left = phi_a[:, None] * (xa_j + xa_jx.T)
    return left @ phi_ix - np.outer(phi_a, (phi_ix * xa_jx).sum(axis=0))


class Conventional(Algorithm):
    """The loops over a are split over ranks."""

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        """Table I of the paper, for spatial orbitals."""
        passes = 1 + work.digits * work.screened
        calls = 0.03 * MILLISECOND * work.pairs * len(work.counts)
        time = passes * (4.0 * work.pairs**2 * work.size * (2 + 200 / work.size) + calls)
        vertices = 8.0 * work.pairs * work.size * work.screened
        return [
            Cost(
                time, 0, vertices, 19 * vertices, 7 * vertices + 40.0 * work.size**2, work.size / 2
            )
        ]

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        v = self.hamiltonian.kernel
        items = [(c, a) for c, own in enumerate(channels) for a in range(len(own.e_virtual))]
        s, direct = None, 0.0
        if self.request.amplitudes == "ring":
            with self.runtime.timed("screening"):
                s, direct = self._inner_loop(channels, items)
        if not self.request.exchange:
            return Correlation(direct, 0.0)
        totals, sigma = np.zeros(1), np.zeros((len(channels), v.size, v.size))

        def work(item: int) -> None:
            c, a = items[item]
            if s is None:
                part, energy = mp2c(a, channels[c], channels, v)
                totals[0] += energy
            else:
                part = out_brpa_c(a, channels[c], s[c], channels, s, v)
            sigma[c] += part

        def collect() -> Sums:
            collected = Sums(totals.copy(), self.rows.reduce_scatter(sigma))
            totals.fill(0)
            sigma.fill(0)
            return collected

        with self.runtime.timed("exchange"):
            summed = self.runtime.sum_over("conventional sigma", len(items), work, collect)
        direct += float(summed.energies[0])
        energy = sum(map(partial(energy_of, self.rows), channels, summed.matrices))
        return Correlation(direct, energy - direct, summed.matrices)

    def _inner_loop(
        self, channels: Sequence[Channel], items: list[tuple[int, int]]
    ) -> tuple[list[Array], float]:
        """Solve R = 0 for S - S0, and return S and the direct energy."""
        v, team = self.hamiltonian.kernel, self.runtime.team
        pairs = ExplicitPairs(self.hamiltonian, channels, self.runtime)
        bare = np.concatenate([vertex.ravel() for vertex in pairs.vertices])
        ends = np.cumsum([vertex.size for vertex in pairs.vertices])[:-1]

        def split(flat: Array) -> list[Array]:
            parts = zip(np.split(flat, ends), pairs.vertices, strict=True)
            return [part.reshape(vertex.shape) for part, vertex in parts]

        def residual(change: Array, strength: float) -> Array:
            s, r = split(bare + change), np.zeros_like(change)

            def work(item: int) -> None:
                c, a = items[item]
                split(r)[c][:, a] = in_brpa_c(a, channels[c], s[c], channels, s, v)

            self.runtime.for_each("inner loop", len(items), work)
            return change + strength * team.sum(r)

        def energy(change: Array) -> float:
            parts = zip(channels, split(change), pairs.vertices, strict=True)
            return team.on_root(
                lambda: sum(c.weight / 2 * float(np.vdot(x, v.apply_right(b))) for c, x, b in parts)
            )

        solver = InnerSolver(pairs, v, self.request)
        change = solver.solve(residual, np.zeros_like(bare), energy)
        self.sizes = {"inner steps": solver.steps}
        return split(bare + change), energy(change)
