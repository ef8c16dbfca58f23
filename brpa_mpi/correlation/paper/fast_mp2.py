"""Algorithm 4: sigma0 in N^3 time. Names follow the pseudocode, with the indices as a suffix."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.paper.green import FastV, Green
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.contour import Rule


class FastMp2:
    """The lines before the loop over x. Only e of the upper half plane is computed."""

    def __init__(self, rule: Rule, greens: Sequence[Green], a0: Array, v: FastV, team: Team):
        self._greens, self._v, self._rule = greens, v, rule
        self._bar = rule.bar[rule.upper]
        omega_e = self._omega_e = rule.weights[rule.upper]
        self._j_exy = []
        for green in greens:
            j_exy = np.zeros((len(omega_e), *green.fock.shape), complex)
            for i in team.deal(range(len(green.occupied))):
                weights = omega_e[:, None] * green.omega_eai[self._bar, :, i]
                x_exy = np.tensordot(weights, green.g_xay, axes=(1, 1))  # 2 b1 b2 b3 alpha^2 n^2
                j_exy += green.g_xiy[:, i] @ green.fock @ x_exy  # 2 b1 b3 alpha^3 n^3
            self._j_exy.append(team.sum(j_exy))
        self._w_exy = v(v(omega_e[:, None, None] * a0[self._bar], 1), 2)
        pairs = zip(greens, self._j_exy, strict=True)
        self._v_ex = v(np.sum([g.channel.weight * np.einsum("eyy->ey", j) for g, j in pairs], 0))

    def add(self, x: int) -> None:
        """The body of the loop over x. X is laid out with the index that is not summed first."""
        v, rule, omega_e = self._v, self._rule, self._omega_e[:, None]
        v_x = v.kernel.matrix[x]
        for green, j_exy in zip(self._greens, self._j_exy, strict=True):
            all_yea, all_yei = green.weighted(x)  # 4 b1 b2 b3 alpha^2 n^2
            x_yea = all_yea[:, rule.upper] * rule.multiplicity[:, None]
            x_yei = all_yei[:, rule.upper] * rule.multiplicity[:, None]
            green.add_direct(x, x_yea, x_yei, self._w_exy[:, x], self._v_ex[:, x])

            x_yez = all_yei[:, self._bar] @ green.g_xiy  # 2 b1 b3 alpha^3 n^3
            x_yez = v(x_yez, 0)  # b1 gamma alpha^3 n^3
            x_yez = np.multiply(x_yez, omega_e * v_x, order="C")
            green.f_xay += (x_yea.mT @ x_yez).T  # 2 b1 b2 alpha^3 n^3

            x_zey = all_yea[:, self._bar] @ green.g_xay  # 2 b1 b2 alpha^3 n^3
            x_zey = v(x_zey, 0)  # b1 gamma alpha^3 n^3
            x_zey = np.multiply(omega_e * x_zey + j_exy[:, x], v_x, order="C")
            green.f_xiy += x_yei.mT @ x_zey  # 2 b1 b3 alpha^3 n^3
