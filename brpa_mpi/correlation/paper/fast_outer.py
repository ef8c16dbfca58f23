"""Algorithm 6: sigma in N^3 time. Names follow the pseudocode, with the indices as a suffix."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.paper.fast_inner import partial_fractions
from brpa_mpi.correlation.paper.green import FastV, Green
from brpa_mpi.quadrature.contour import Rule

# Sites y handled at once, which widens the matrix products.
_Y_BLOCK = 4


class FastOuter:
    """The lines before the loop over x."""

    def __init__(self, rule: Rule, nabla: Array, greens: Sequence[Green], a: Array, v: FastV):
        self._rule, self._nabla, self._greens, self._v = rule, nabla, greens, v
        bar, omega = rule.bar, rule.weights
        x_ef = self._x_ef = partial_fractions(rule)
        self._y_ef = x_ef[bar].T @ (omega[:, None] * x_ef)
        self._x_xiy = [np.tensordot(green.g_xiy, green.fock, axes=1) for green in greens]
        # W, and the factor of U
        x_exy = self._x_exy = omega[:, None, None] * v(a[bar], 1)
        self._w_exy = np.ascontiguousarray(v(x_exy, 2))
        # v
        v_ex = np.zeros((len(rule), v.kernel.size), complex)
        for green, x_xiy in zip(greens, self._x_xiy, strict=True):
            x_xai = green.g_xay @ x_xiy.mT
            v_ex += green.channel.weight * np.tensordot(green.omega_eai, x_xai, ([1, 2], [1, 2]))
        x_efx = v_ex @ x_exy
        v_ex += x_ef @ np.einsum("ffx->fx", x_efx) - np.einsum("ef,fex->ex", x_ef, x_efx)
        v_ex -= np.einsum("ef,efx->ex", nabla, x_efx)
        v_ex = omega[:, None] * v(v_ex[bar])
        x_efx = v_ex @ x_exy.mT
        v_ex += np.einsum("fe,efx->ex", x_ef, x_efx + x_efx.swapaxes(0, 1))
        self._v_ex = v_ex - nabla.T @ np.einsum("ffx->fx", x_efx)

    def _core(self, x: int) -> Array:
        """U[y, e, f] for all y."""
        bar, omega = self._rule.bar, self._rule.weights
        x_ef, nabla, w_exy = self._x_ef, self._nabla, self._w_exy
        e = np.arange(len(omega))
        z = np.tensordot(w_exy, self._x_exy[:, x], axes=(2, 1)).transpose(1, 2, 0)
        u = self._y_ef * z
        u += (nabla[bar].T * (omega * z[:, bar, e])[:, None]) @ nabla
        u -= (x_ef[bar].T * omega * z) @ nabla
        u -= nabla.T @ (omega[:, None] * x_ef[bar] * z)
        w = w_exy[:, x].T[:, None] - x_ef @ z.mT
        u += omega * (x_ef[bar].T * w.mT - nabla[bar].T * w[:, None, e, bar])
        w = w_exy[:, :, x].T[:, None] - x_ef @ z
        u += omega[:, None] * (x_ef[bar] * w - nabla[bar] * w[:, e, bar, None])
        v_y = self._v.kernel.matrix[x, :, None]
        u[:, e, bar] += omega * (v_y - w_exy[:, x].T @ x_ef.T - (x_ef[bar] * w).sum(axis=2))
        return u

    def add(self, x: int) -> None:
        """The body of the loop over x."""
        u_yef = self._core(x)
        for green, x_xiy in zip(self._greens, self._x_xiy, strict=True):
            x_zea, x_zei = green.weighted(x)
            green.add_direct(x, x_zea, x_zei, self._w_exy[:, x], self._v_ex[:, x])
            # Conjugate symmetry halves the index that each exchange part sums last.
            upper_a, upper_i = green.virtual.upper, green.occupied.upper
            for y in blocks(len(u_yef), _Y_BLOCK):
                x_yeai = np.tensordot(u_yef[y], green.omega_eai, axes=1)  # 2 b1^2 b2 b3 alpha^2 n^2

                g_yiz = green.g_xiy[y, upper_i] * green.occupied.multiplicity[:, None]
                x_ayiz = self._v(green.g_xay[x][:, None, None] * g_yiz)  # b2 b3 gamma alpha^3 n^3
                green.f_xay[y] += _contract(x_zea, x_ayiz, x_yeai[..., upper_i])

                g_yaz = green.g_xay[y, upper_a] * green.virtual.multiplicity[:, None]
                x_iyaz = self._v(green.g_xiy[x][:, None, None] * g_yaz)  # b2 b3 gamma alpha^3 n^3
                x_iyaz += np.tensordot(x_xiy[x], g_yaz, axes=(1, 2))[..., None]
                green.f_xiy[:, :, y] += _contract(x_zei, x_iyaz, x_yeai.mT[..., upper_a]).T


def _contract(x_zep: Array, x_pyqz: Array, x_yepq: Array) -> Array:
    """Y[z, e, y, q] = X[z, e, p] X[p, y, q, z], then F[y, p, z] = X[y, e, p, q] Y[z, e, y, q]."""
    p, y, q, z = x_pyqz.shape
    y_zeyq = x_zep @ np.ascontiguousarray(x_pyqz.reshape(-1, z).T).reshape(z, p, y * q)
    y_yzeq = y_zeyq.reshape(z, -1, y, q).transpose(2, 0, 1, 3).reshape(y, z, -1)
    return x_yepq.swapaxes(1, 2).reshape(y, p, -1) @ y_yzeq.mT  # 2 b1 b2 b3 alpha^3 n^3
