"""The exchange of one pair of clusters, on its own few orbitals and sites.

With i, a on the first cluster and j, b on the second, and D the products of two orbitals,

    E = -1/2 sum T_ia,jb D_aj(x) V_xy D_bi(y)

The size of a term is taken to be that of T times the norms of its two D. Products and sites are
dropped while the root sum of squares of their terms stays within an allowance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.sparse.local_orbitals import Span

# The terms of a dropped site have both signs, unlike those of a product: its squares may be larger.
_SITE_SLACK = 16.0
_OCTAVES = 24  # below the allowance, beyond which sizes are not told apart


@dataclass(frozen=True)
class Allowance:
    """What a pair may drop, as squared norms of products of orbitals."""

    energy: float  # of D_aj D_bi
    sigma: float  # of D_aj alone, since sigma has no second product; infinite without sigma


def significant(squares: Array, allowed: float) -> Array:
    """A mask that drops the smallest `squares`, up to a sum of `allowed`.

    Whole octaves are dropped, so that rounding does not decide between equal ones.
    """
    octaves = (np.frexp(squares / allowed + 1e-30)[1] + _OCTAVES).clip(0, _OCTAVES + 1)
    dropped = np.bincount(octaves.ravel(), squares.ravel(), _OCTAVES + 2).cumsum() <= allowed
    return np.asarray(~dropped[octaves])


class Potentials(NamedTuple):
    """H_bi(y) = sum_aj T_ia,jb ((V D_aj)(y) + f0_aj) is `field` + `constant`, on the kept rows."""

    b: Array
    i: Array
    sites: Array
    particles: Array  # b(y), for each row
    holes: Array  # i(y), for each row
    field: Array
    constant: Array


def potentials(
    spans: tuple[Span, Span, Span, Span],
    core: Array,
    v: Array,
    allowance: Allowance,
    fock: Array | None,
    fock_unit: float,
) -> Potentials | None:
    """From the `spans` of i, a, j and b, K[p, q] and f0[a, j]. None if nothing is significant.

    An f0 of `fock_unit` counts as much as a product with the norm 1.
    """
    i, a, j, b = spans
    dtype, unpaired = i.values.dtype, allowance.energy / allowance.sigma
    source = a.envelope * j.envelope
    target = b.envelope * i.envelope
    if unpaired:
        target = target + unpaired * (b.envelope + i.envelope) / 2
    singles = 0.0 if fock is None else (fock / fock_unit) ** 2
    source_size, target_size = source.sum() + np.sum(singles), target.sum()
    if source_size * target_size <= allowance.energy:
        return None
    x = np.flatnonzero(significant(source, _SITE_SLACK * allowance.energy / target_size))
    y = np.flatnonzero(significant(target, _SITE_SLACK * allowance.energy / source_size))
    a_x, j_x, b_y, i_y = a.values[:, x], j.values[:, x], b.values[:, y], i.values[:, y]
    a2, j2, b2, i2 = (np.square(values, dtype=float) for values in (a_x, j_x, b_y, i_y))
    aj = a2 @ j2.T + singles
    bi = b2 @ i2.T + unpaired * np.outer(b2.sum(axis=1), i2.sum(axis=1))
    rows_a, rows_j = np.nonzero(significant(aj, allowance.energy / target_size))
    rows_b, rows_i = np.nonzero(significant(bi, allowance.energy / source_size))
    if not (len(rows_a) and len(rows_b)):
        return None

    left, ia = _transitions(i, a, np.outer(bi.sum(axis=0), aj.sum(axis=1)), allowance, len(core))
    right, jb = _transitions(j, b, np.outer(aj.sum(axis=0), bi.sum(axis=1)), allowance, len(core.T))
    t = (left @ core).astype(dtype) @ right.T.astype(dtype)  # [(i, a), (j, b)]
    t = t.take((ia[:, rows_a] * len(right))[rows_i] + jb.T[:, rows_j][rows_b])  # [(b, i), (a, j)]
    block = v.take(x[:, None] * len(v) + y).astype(dtype, copy=False)
    field = np.linalg.multi_dot([t, a_x[rows_a] * j_x[rows_j], block])
    constant = np.zeros(0) if fock is None else t @ fock[rows_a, rows_j].astype(dtype)
    return Potentials(rows_b, rows_i, y, b_y[rows_b], i_y[rows_i], field, constant)


def _transitions(
    holes: Span, particles: Span, squares: Array, allowance: Allowance, points: int
) -> tuple[Array, Array]:
    """Z[row, p] of the significant (i, a), and each one's row. The others share a row of zeros."""
    kept = significant(squares, allowance.energy)
    i, a = np.nonzero(kept)
    z = np.zeros((1 + len(i), points))
    np.multiply(holes.expansion[i, :points], particles.expansion[a, :points], out=z[1:])
    return z, kept * kept.cumsum().reshape(kept.shape)
