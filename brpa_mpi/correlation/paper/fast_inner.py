"""Algorithm 5: the residual of the Dyson-like equations for A, in N^3 time."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.paper.green import FastV
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.contour import Rule


def partial_fractions(rule: Rule) -> Array:
    """(1 - delta_ef) / (omega_e - omega_f + delta_ef)."""
    identity = np.eye(len(rule))
    return (1 - identity) / (np.subtract.outer(rule.nodes, rule.nodes) + identity)


def in_brpa_f(rule: Rule, nabla: Array, v: FastV, a0: Array, a: Array, team: Team) -> Array:
    """R[e, x, y]. V is the same for both spins, so A0, A and R are sums over spin. Collective."""

    def each(term: Callable[[int], Array]) -> Array:
        """term(e) for all e: the upper half plane is split over ranks, the rest is conjugate."""
        upper = np.zeros(a[rule.upper].shape, complex)
        for e in team.deal(range(len(upper))):
            upper[e] = term(e)
        upper = team.sum(upper)
        return np.concatenate([upper, upper[1:].conj()])

    def mix(matrix: Array, stack: Array) -> Array:  # 2 b1^2 alpha^2 n^2
        upper = np.tensordot(matrix[rule.upper], stack, axes=1)
        return np.concatenate([upper, upper[1:].conj()])

    bar, omega_nabla = rule.bar, rule.weights[:, None] * nabla
    x_ef = rule.weights * partial_fractions(rule)
    # B, stored in R
    x = each(lambda e: v(a0[e], 0))
    y = mix(omega_nabla, x)
    r = a0 - each(lambda e: a[bar[e]].T @ y[e])  # 2 b1 alpha^3 n^3, as is each product below
    y = each(lambda e: a[bar[e]].T @ x[e])
    r += mix(x_ef, y)
    y = mix(x_ef, a)
    r += each(lambda e: y[bar[e]].T @ x[e])
    # R
    x = each(lambda e: v(r[e], 0))
    r = a - r - each(lambda e: y[e] @ x[e])
    y = each(lambda e: a[e] @ x[e])
    r += mix(x_ef, y)
    y = x + mix(omega_nabla, x)
    return r - each(lambda e: a[e] @ y[e])
