"""The paper's quadratures: Appendix A, and the closure relation of Sec. III B.

Each rule lists its real node first, then the nodes above the real axis, then their conjugates.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.quadrature.elliptic import dn, sc
from brpa_mpi.quadrature.exponentials import sample_points

# A band of no width would put a node on an eigenvalue, so outer edges move out by this many gaps.
_WIDENING = 0.1


@dataclass(frozen=True)
class Rule:
    """sum_i weights[i] / (x - nodes[i])."""

    nodes: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def upper(self) -> slice:
        """The nodes from which the others follow by conjugation."""
        return slice(0, len(self) // 2 + 1)

    @property
    def multiplicity(self) -> Array:
        """A sum over all nodes is the real part of the sum over `upper` with these factors."""
        return np.append(1.0, np.full(len(self) // 2, 2.0))

    @property
    def bar(self) -> Array:
        """The index of each node's conjugate."""
        half = len(self) // 2
        return np.concatenate([[0], np.arange(half) + half + 1, np.arange(half) + 1])

    def __call__(self, x: Array) -> Array:
        return (self.weights / (x[:, None] - self.nodes)).sum(axis=1)


def sign_rule(k: float, error: float) -> Rule:
    """Zolotarev's rule for sgn(x) / 2 on [-1, -k] and [k, 1]: Eq. (Zsign)."""
    for n in count():
        f = k * sc(np.arange(1, 2 * n + 1) / (2 * n + 1), k)
        odd, even = f[0::2] ** 2, f[1::2] ** 2
        extremes = np.array([k, k / dn(np.array(1 / (2 * n + 1)), k)])
        r = ((extremes[:, None] ** 2 + odd) / (extremes[:, None] ** 2 + even)).prod(
            axis=1
        ) / extremes
        if abs(r[0] - r[1]) / r.sum() / 2 <= max(error, 1e-15 * n):
            break
    residues = ((even[:, None] - odd) / (even[:, None] - even * (1 - np.eye(n)))).prod(axis=1) / 2
    weights = np.concatenate([[np.prod(odd / even)], residues, residues]) / r.sum()
    return Rule(np.concatenate([[0], 1j * f[1::2], -1j * f[1::2]]), weights)


def step_rule(near: float, error: float) -> Rule:
    """1 on [near, 1] and 0 on the imaginary axis: Eq. (qstep), with lambda = near."""
    k = near**2 / (2 - near**2 + 2 * np.sqrt(1 - near**2))
    sign = sign_rule(k, error / 2)
    x = sign.nodes
    y = np.sqrt(2 * (k + x) / ((1 + k) * (1 + x)))
    return Rule(y, sign.weights / y * (1 - k) / ((1 + k) * (1 + x) ** 2))


def frequency_rule(lo: float, hi: float, error: float) -> Rule:
    """omega_e and Omega_e of Eq. (quadrature1), for transition energies in [lo, hi]."""
    hi = max(hi, (1 + _WIDENING) * lo)
    sign = sign_rule(lo / hi, error)
    return Rule(hi * sign.nodes, hi * sign.weights)


def band_rule(band: Array, other_edge: float, error: float) -> Rule:
    """A contour around the levels `band`, that stays clear of the other band's nearest level."""
    near, far = sorted([band.min() - other_edge, band.max() - other_edge], key=abs)
    far += _WIDENING * near
    step = step_rule(near / far, error)
    return Rule(other_edge + far * step.nodes, far * step.weights)


def pair_weights(frequencies: Rule, virtual: Rule, occupied: Rule) -> Array:
    """Omega[e, a, i] of Eq. (quadrature2)."""
    denominators = np.add.outer(frequencies.nodes, np.subtract.outer(virtual.nodes, occupied.nodes))
    return np.outer(virtual.weights, occupied.weights) / denominators


def finite_differences(frequencies: Rule, lo: float, hi: float) -> Array:
    """nabla[e, f]: sum_f nabla[e, f] / (w + omega_f) ~ +d/domega 1 / (w + omega) at omega_e.

    The fit is ill-conditioned, so it goes through the SVD, not the normal equations.
    """
    shifted = np.add.outer(sample_points(lo, max(hi, (1 + _WIDENING) * lo)), frequencies.nodes)
    rows = [
        np.linalg.lstsq(column[:, None] ** 2 / shifted, -np.ones(len(shifted)), rcond=1e-13)[0]
        for column in shifted.T
    ]
    bar = frequencies.bar
    return (np.array(rows) + np.array(rows)[bar][:, bar].conj()) / 2
