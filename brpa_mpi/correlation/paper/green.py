"""The inputs that Algorithms 4-6 share: Green's functions on the contours, and a fast V."""

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.request import Channel
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.quadrature.contour import Rule, band_rule, pair_weights


class Green:
    """One spin's G at the contour nodes a and i, as [x, node, y]. G is symmetric in x and y.

    Attributes named `f_` gather this rank's part of F, in the same layout.
    """

    def __init__(self, channel: Channel, frequencies: Rule, error: float) -> None:
        self.channel = channel
        self.virtual = band_rule(channel.e_virtual, channel.e_occupied[-1], error)
        self.occupied = band_rule(channel.e_occupied, channel.e_virtual[0], error)
        self.omega_eai = pair_weights(frequencies, self.virtual, self.occupied)
        self.fock = channel.occupied @ channel.fock_ov @ channel.virtual.T
        self.g_xay, self.g_xiy = self._at(self.virtual), self._at(self.occupied)
        self.f_xay, self.f_xiy = np.zeros_like(self.g_xay), np.zeros_like(self.g_xiy)

    def _at(self, rule: Rule) -> Array:
        phi = np.hstack([self.channel.occupied, self.channel.virtual])
        energies = np.concatenate([self.channel.e_occupied, self.channel.e_virtual])
        poles = 1 / np.subtract.outer(rule.nodes[rule.upper], energies)
        upper = np.tensordot(phi[:, None] * poles, phi.T, axes=1)
        return np.concatenate([upper, upper[:, 1:].conj()], axis=1)

    def weighted(self, x: int) -> tuple[Array, Array]:
        """X[y, e, a] = Omega^e_ai G^i_xy and X[y, e, i] = Omega^e_ai G^a_yx."""
        return (
            np.tensordot(self.g_xiy[x], self.omega_eai, axes=(0, 2)),
            np.tensordot(self.g_xay[x], self.omega_eai, axes=(0, 1)),
        )

    def bare_response_row(self, x: int) -> Array:
        """A0[e, y] = -Omega^e_ai G^i_xy G^a_yx for both spins of the channel: Eq. (A0_simple)."""
        x_yea = np.tensordot(self.g_xiy[x], self.omega_eai, axes=(0, 2))
        return -self.channel.weight * np.einsum("yea,ay->ey", x_yea, self.g_xay[x])

    def add_direct(self, x: int, x_yea: Array, x_yei: Array, w_ey: Array, v_e: Array) -> None:
        """The direct parts of F, for row x of W and element x of v."""
        self.f_xay[x] += np.einsum("yea,ey->ay", x_yea, w_ey + v_e[:, None])
        self.f_xiy[:, :, x] += np.einsum("yei,ey->yi", x_yei, w_ey)

    def collect_sigma(self) -> Array:
        """sigma = F^i G^i - G^a F^a, after which F starts again from zero.

        The loops run over half of one index by conjugate symmetry, so this takes the real part.
        """
        sigma = np.tensordot(self.f_xiy, self.g_xiy, axes=([1, 2], [1, 0]))
        sigma -= np.tensordot(self.g_xay, self.f_xay, axes=([1, 2], [1, 0]))
        self.f_xay.fill(0)
        self.f_xiy.fill(0)
        return sigma.real


class FastV:
    """V along one axis of a complex array, through the kernel's plan: FFTW on a lattice."""

    def __init__(self, kernel: Kernel, threads: int) -> None:
        self.kernel = kernel
        self._plan = kernel.within(0.0).plan(max(8, 8192 // kernel.size), threads)

    def __call__(self, array: Array, axis: int = -1) -> Array:
        moved = np.moveaxis(array, axis, -1)
        rows, source = moved.reshape(-1, self.kernel.size), self._plan.source
        result = np.empty(rows.shape, complex)
        for batch in blocks(len(rows), len(source)):
            used = (slice(batch.stop - batch.start), slice(self.kernel.size))
            source[used] = rows[batch]
            result[batch] = self._plan.apply()[used]
        return np.moveaxis(result.reshape(moved.shape), -1, axis)
