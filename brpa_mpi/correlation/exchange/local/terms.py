"""Amplitudes as a short sum of products, which holds in any orbitals.

    1 / (w + w') = sum_k lambda_k g_k(w) g_k(w')        B_k[ia] = g_k(w_ia) B[ia]
    g_k(w) L(w)  = g_k(w) + sum_p g_p(w) D_kp           S_k     = B_k + sum_p B_p D_kp
    T_ia,jb      = -sum_k lambda_k S_k[ia] V S_k[jb]^T

The orbital energies enter the B_k alone. Once those are formed, i and a may be rotated freely.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.screening.amplitudes import Ring
from brpa_mpi.quadrature.coarse_times import Spectrum

_RESOLVED = 1e-16  # of the largest lambda; smaller ones are rounding


@dataclass(frozen=True)
class Denominator:
    """The eigenfunctions g_k of 1 / (w + w'), orthonormal over a system's own transitions.

    Each lambda_k is some 15 times smaller than the one before.
    """

    transitions: Spectrum
    strengths: Array  # lambda_k
    values: Array  # g_k at the energies of `transitions`
    weights: Array  # how much each B_k matters, over the first

    @classmethod
    def of(cls, transitions: Spectrum) -> "Denominator":
        """With a term for each energy. The weakest are rounding, but complete the basis."""
        w, root = transitions.energies, np.sqrt(transitions.share)
        strengths, modes = np.linalg.eigh(np.outer(root, root) / np.add.outer(w, w))
        strengths = strengths[::-1].clip(min=_RESOLVED * strengths[-1])
        return cls(transitions, strengths, modes.T[::-1] / root, strengths / strengths[0])

    def truncated(self, error: float, gains: Array | None = None) -> "Denominator":
        """With the terms whose weight exceeds `error`. `gains` are those of `screening_gains`.

        Strong screening varies with w in its own way. A B_p may then matter more for what it
        adds to an earlier S_k than for its own term.
        """
        weights = self.weights
        if gains is not None:
            weights = np.maximum(weights, (weights[:, None] * gains).max(axis=0))
        kept = slice(np.flatnonzero(weights > max(error, _RESOLVED))[-1] + 1)
        return Denominator(self.transitions, self.strengths[kept], self.values[kept], weights[kept])

    def functions(self, w: Array) -> Array:
        """g_k(w), with k as a new first axis. The energies are Chebyshev points in log w."""
        points = np.log(self.transitions.energies)
        ends, degree = points[[0, -1]], len(points) - 1
        known, wanted = (
            chebvander(np.interp(x, ends, [-1, 1]), degree) for x in (points, np.log(w))
        )
        return np.moveaxis(wanted @ np.linalg.solve(known, self.values.T), -1, 0)


class ScreeningTerms(NamedTuple):
    """The D_kp that matter."""

    indices: Array  # [term, 2]: k and p
    gains: Array
    matrices: Array  # [term, x, y], held once per node


def screening_gains(ring: Ring, denominator: Denominator, samples: Array) -> Array:
    """[k, p]: how much D_kp magnifies `samples`, which are typical rows of B. Collective."""
    rows, mixing = ring.rows, _mixing(ring, denominator)
    images = rows.team.sum(samples[:, rows.own] @ ring.screening) - samples
    images = images.reshape(len(images), -1)
    squares = np.vecdot(mixing @ (images @ images.T), mixing) / np.vdot(samples, samples)
    # Rounded, so that the order of the sum over ranks cannot move a truncation.
    return np.exp((np.log(squares.clip(min=1e-300)) / 2).round(1))


def screening_terms(
    ring: Ring, denominator: Denominator, gains: Array, error: float, dtype: type
) -> ScreeningTerms:
    """Those whose gain, times lambda_k over the first, exceeds `error`. Collective."""
    rows, strengths = ring.rows, denominator.strengths
    gains = gains[: len(strengths), : len(strengths)]
    kept = strengths[:, None] * gains > error * strengths[0]
    mixing, unit = _mixing(ring, denominator)[kept], rows.identity()
    part: Array = np.empty((len(mixing), *unit.shape), dtype)
    for _, place in rows.blocks():
        changes = ring.screening[:, place] - unit[place]
        part[:, place] = rounded(np.tensordot(mixing, changes, axes=1), dtype)
    return ScreeningTerms(np.argwhere(kept), gains[kept], rows.whole(part))


def _mixing(ring: Ring, denominator: Denominator) -> Array:
    """[k, p, m]: D_kp from the L_m - 1, as the projection of g_k (L - 1) on g_p."""
    w, share = denominator.transitions.energies, denominator.transitions.share
    g = denominator.values
    return np.moveaxis((ring.nodes.basis(w)[:, None] * share * g) @ g.T, 0, -1)
