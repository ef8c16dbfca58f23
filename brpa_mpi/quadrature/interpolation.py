"""Rational interpolation in the transition energy w, on Zolotarev's nodes."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.quadrature.elliptic import dn, midpoints


@dataclass(frozen=True)
class Interpolation:
    """f(w) ~ sum_m l_m(w) f(w_m) on [lo, hi].

    For f = 1 / (w + s) with any s >= `nearest_pole`, the relative error is at most `error`.
    The screening L(w) is a sum of such terms over the RPA excitation energies s. These have no
    upper limit here, so the bound holds at any strength of the coupling.
    """

    lo: float
    hi: float
    nearest_pole: float
    nodes: Array  # w_m
    poles: Array  # l_m has its poles at w = -poles
    error: float

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def cauchy(self) -> Array:
        """1 / (w_m + w_n)."""
        return 1 / np.add.outer(self.nodes, self.nodes)

    @property
    def probes(self) -> Array:
        """Node values [s, m] of functions 1 / (w + s), on which to judge a fit of the basis."""
        shifts = np.geomspace(self.nearest_pole, 30 * self.hi, 2 * len(self))
        return 1 / np.add.outer(shifts, self.nodes)

    def basis(self, w: Array) -> Array:
        """l_m(w), with m as a new first axis."""
        nodes, poles = self.nodes, self.poles
        points = np.reshape(w, (-1, 1))
        values = np.empty((len(nodes), points.size))
        ratios = (points - nodes) / (points + poles)
        for m, node in enumerate(nodes):
            others = np.arange(len(nodes)) != m
            at_node = np.prod((node - nodes[others]) / (node + poles[others])) / (node + poles[m])
            values[m] = ratios[:, others].prod(axis=1) / (points[:, 0] + poles[m]) / at_node
        return values.reshape(len(nodes), *np.shape(w))


def interpolation(lo: float, hi: float, nearest_pole: float, error: float) -> Interpolation:
    """The fewest nodes on [lo, hi], lo < hi, that meet a relative `error`."""
    # w = scale (y + k) / (y + 1) - nearest_pole maps [k, 1] to [lo, hi], and [-1, -k] to all
    # w <= -nearest_pole. In y this is Zolotarev's symmetric problem.
    ratio = (lo + nearest_pole) / (hi + nearest_pole)
    k = ratio / (1 + np.sqrt(1 - ratio)) ** 2
    scale = 2 * (hi + nearest_pole) / (1 + k)
    for size in count(2):
        y = dn(midpoints(size), k)[::-1]
        reached = float(np.prod((1 - y) / (1 + y)) ** 2)
        if reached <= error:
            break
    nodes = scale * (y + k) / (y + 1) - nearest_pole
    poles = scale * (y - k) / (1 - y) + nearest_pole
    return Interpolation(lo, hi, nearest_pole, nodes, poles, reached)
