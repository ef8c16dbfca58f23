"""The screening in as few matrices as an error allows: L(w) ~ 1 + sum_r f_r(w) D_r.

The nodes are enough for the worst case. The actual L varies less, over the transitions that
exist, and each term saved is one GEMM less for every orbital pair.
"""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.budget import CANCELLATION, screening_sensitivity
from brpa_mpi.correlation.pairs.bands import bands, fit_band
from brpa_mpi.correlation.precision import whole_rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.correlation.screening.amplitudes import Ring
from brpa_mpi.parallel.divided import TeamArray, team_array
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.coarse_times import spectrum
from brpa_mpi.quadrature.interpolation import Interpolation

# The terms come from a Gram matrix, which resolves only half the digits.
_RESOLVED = 1e-7
_COARSEST_BAND = 1e-3  # beyond which the errors of a band no longer cancel
_SMALLEST = 100  # sites for which fewer terms pay


class Dressing:
    """Made collectively, for a relative `error` in the exchange energy.

    An energy is symmetric in its two factors L = K + d, so E(L, L) = E(K, K + 2 d) + O(d^2).
    If `one_sided`, the weak terms d are left out of `terms`, and count twice in `dress`.
    """

    def __init__(
        self,
        ring: Ring,
        channels: Sequence[Channel],
        error: float,
        dtype: type,
        runtime: Runtime,
        one_sided: bool = False,
    ) -> None:
        self._nodes, size = ring.nodes, ring.kernel.size
        mixing, combination, self.weak = np.eye(len(ring.nodes)), np.eye(len(ring.nodes)), 0
        error *= CANCELLATION / screening_sensitivity(
            ring.screening_ratio
        )  # rms, of (L - 1) V and of L V
        if error > _RESOLVED and size >= _SMALLEST:
            mixing, combination, losses = _principal_terms(ring, channels, runtime)
            dropped = int(np.sum(losses <= error**2))
            mixing, combination = mixing[:, dropped:], combination[dropped:]
            self.weak = int(np.sum(losses[dropped:] <= 0.3 * min(error, 1.0))) * one_sided
        self._terms, self._potential_terms = (
            whole_rounded(ring.rows, np.tensordot(combination, part, axes=1), dtype)
            for part in (ring.screening - ring.rows.identity(), ring.potential)
        )
        self._mixing = mixing * (1 + (np.arange(len(combination)) < self.weak))
        # D_r, and f_r(w_m) as [m, r].
        self.terms, self.mixing = self._terms[self.weak :], mixing[:, self.weak :]

    def __len__(self) -> int:
        return len(self._terms)

    def dress(self, pairs: Array, w: Array, potentials: Array) -> Array:
        """S[r] V = pairs[r] L(w[r]) V, given `potentials` = pairs V."""
        functions = self._mixing.T @ self._nodes.basis(w)
        return _dressed(potentials, pairs, functions, self._potential_terms)


def dress_in_bands(
    ring: Ring, pairs: TeamArray, w: Array, error: float, runtime: Runtime
) -> TeamArray:
    """S = B L(w) for all pairs at once, with terms of its own for each band.

    `error` is the relative one of the exchange energy. Collective.
    """
    team, nodes, w = runtime.team, ring.nodes, w.ravel()
    changes = whole_rounded(ring.rows, ring.screening - ring.rows.identity(), pairs.dtype.type)
    dressed = team_array(team, pairs.shape, pairs.dtype)
    error *= CANCELLATION / screening_sensitivity(ring.screening_ratio)
    for band in team.deal(bands(w)):
        index = np.unravel_index(band, pairs.shape[:-1])
        bare = pairs[index]
        dressed[index] = dress_band(bare, bare, w[band], nodes, changes, error)
    return dressed.publish()


def dress_band(
    first: Array, pairs: Array, w: Array, nodes: Interpolation, matrices: Array, error: float
) -> Array:
    """first + pairs A(w), where A has the `matrices` at the nodes and a relative `error`."""
    fit = fit_band(nodes.basis(w), min(error, _COARSEST_BAND), nodes.probes)
    terms = np.tensordot(fit.coefficients.T.astype(pairs.dtype), matrices, axes=1)
    return _dressed(first, pairs, fit.shapes, terms)


def _dressed(first: Array, pairs: Array, functions: Array, terms: Array) -> Array:
    """first + sum_r functions[r] (pairs terms[r]): 2 N^2 a row and term."""
    dressed, product = first.copy(), np.empty_like(pairs)
    for values, term in zip(functions.astype(pairs.dtype), terms, strict=True):
        np.matmul(pairs, term, out=product)
        product *= values[:, None]
        dressed += product
    return dressed


def _principal_terms(
    ring: Ring, channels: Sequence[Channel], runtime: Runtime
) -> tuple[Array, Array, Array]:
    """f_r(w_m), the combinations of the L_m - 1 that make the D_r, and the squared relative error
    without the terms up to r. The weakest term is first."""
    nodes, count = ring.nodes, len(ring.nodes)
    gram = np.zeros((count + 1, count + 1))
    for sites, place in ring.rows.blocks():
        stack = np.concatenate([ring.potential[:, place], ring.kernel.matrix[None, sites]])
        gram += np.tensordot(stack, stack, axes=([1, 2], [1, 2]))
    gram = runtime.team.sum(gram)
    w = np.concatenate([channel.transitions.ravel() for channel in channels])
    weights = spectrum(nodes.lo, nodes.hi, w, 1 / w)
    samples = nodes.basis(weights.energies) * np.sqrt(weights.share)  # [m, w]
    with_identity = np.vstack([samples, np.sqrt(weights.share)])
    whole = np.vdot(with_identity, gram @ with_identity)
    root = np.linalg.qr(samples.T).R  # the l_m are orthonormal after root^-1
    variances, modes = np.linalg.eigh(root @ gram[:-1, :-1] @ root.T)
    losses = variances.cumsum() / max(min(whole, variances.sum()), 1e-300)
    return np.linalg.solve(root, modes), modes.T @ root, losses
