"""Each localised orbital's own virtual space, and its factors B and S_k in that space.

B[i] is a matrix [a, x] whose singular values fall quickly once i is localised. Its leading left
singular vectors U_i are the few virtual functions that i is excited to, and their number does not
grow with the molecule. So the screening, which is applied after the compression, costs N^3.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpstrf

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.exchange.local.localisation import LocalisedChannel, random_potentials
from brpa_mpi.correlation.exchange.local.orbital import (
    LocalOrbital,
    LocalOrbitals,
    Sizes,
    leading,
)
from brpa_mpi.correlation.exchange.local.terms import Denominator, ScreeningTerms
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.threads import serial_lapack

# Orbitals that are rotated and screened together: enough for GEMM. It is fixed, so that the
# rounding is the same on any number of ranks.
ORBITALS_PER_BATCH = 8
# Before the pairs are known, the overlaps in a vector's importance to them are taken as so many
# times its reach: for the pair that needs it most, and for all pairs together.
_LARGEST_OVERLAPS, _ALL_OVERLAPS = 2.0, 4.0
# The basis is resolved down to this share of the smallest reach that is kept.
_BASIS_MARGIN = 0.7
# Cholesky's pivots go down to this share of the smallest squared singular value that is kept.
_PIVOT_MARGIN = 0.05
# The weak factors keep few vectors. So many random columns of each reveal those, and their norms.
_SKETCH_COLUMNS = 32
_VIRTUALS_PER_READ = 16  # bounds what is fetched from other nodes at a time


class Compression:
    """Makes the local orbitals of one channel. `screening` is None for first-order amplitudes."""

    def __init__(
        self,
        localised: LocalisedChannel,
        denominator: Denominator,
        screening: ScreeningTerms | None,
        threshold: float,
    ) -> None:
        self._localised, self._screening, self._threshold = localised, screening, threshold
        dtype, size = localised.vertex.dtype, localised.vertex.shape[-1]
        functions = np.insert(denominator.functions(localised.channel.transitions), 0, 1.0, axis=0)
        self._functions = np.ascontiguousarray(functions.transpose(2, 0, 1), dtype)  # [a, k, i]
        self._weights = np.insert(denominator.weights, 0, 1.0)
        self._sketch = (random_potentials(size, _SKETCH_COLUMNS) / _SKETCH_COLUMNS**0.5).astype(
            dtype
        )

    def orbitals(self, runtime: Runtime) -> LocalOrbitals:
        """All of them. Collective."""
        vertex, rotation = self._localised.vertex, self._localised.rotation
        batches = blocks(len(rotation), ORBITALS_PER_BATCH)
        virtuals, count, _ = self._functions.shape
        scratch = np.empty((virtuals, batches[0].stop * count, vertex.shape[-1]), vertex.dtype)
        own: dict[int, LocalOrbital] = {}

        def work(item: int) -> None:
            factors = self._rotate(rotation[:, batches[item]], scratch)
            orbitals = [self._compress(x) for x in factors]
            if self._screening:
                self._screen(orbitals, self._screening)
            own.update(enumerate(orbitals, batches[item].start))

        runtime.for_each("local orbitals", len(batches), work)
        return LocalOrbitals(own, vertex)

    def _rotate(self, rotation: Array, scratch: Array) -> list[Array]:
        """B and the B_k = R^T (g_k B) of some localised orbitals, each as [factor, a, x]: N^4."""
        virtuals, count, occupied = self._functions.shape
        mixing = self._functions[:, None] * rotation.T[:, None].astype(scratch.dtype)
        mixing = mixing.reshape(virtuals, -1, occupied)
        rotated = scratch[:, : mixing.shape[1]]
        for a in blocks(virtuals, _VIRTUALS_PER_READ):
            np.matmul(mixing[a], self._localised.vertex[:, a].swapaxes(0, 1), out=rotated[a])
        return [rotated[:, part].swapaxes(0, 1) for part in blocks(rotated.shape[1], count)]

    def _compress(self, factors: Array) -> LocalOrbital:
        weights, typical = self._weights[:, None], self._localised.typical
        smallest = _BASIS_MARGIN * typical * np.sqrt(2 * self._threshold / _LARGEST_OVERLAPS)
        sketches = factors[2:] @ self._sketch
        columns = [*factors[:2], *(sketches * weights[2:, None])]
        basis = _principal_vectors(np.concatenate(columns, axis=1, dtype=float), smallest)
        basis = basis.astype(factors.dtype, order="C")
        strong = basis @ factors[:2]
        squares = np.concatenate([np.vecdot(x, x) for x in (strong, basis @ sketches)])
        norms = np.sqrt(squares, dtype=float) / typical
        reach = np.linalg.norm(weights * norms, axis=0) / np.sqrt(2)  # B and B_0 are alike
        importance = _LARGEST_OVERLAPS * weights * norms * reach
        counts = leading(importance, self._threshold)
        kept = [x[:count].copy() for x, count in zip(strong, counts[:2], strict=True)]
        kept += [basis[:count] @ x for x, count in zip(factors[2:], counts[2:], strict=True)]
        sizes = (x[..., : counts.max()] for x in (np.sqrt(weights) * norms, reach, importance))
        return LocalOrbital(basis[: counts.max()], kept, Sizes(*sizes))

    def _screen(self, orbitals: Sequence[LocalOrbital], screening: ScreeningTerms) -> None:
        """S_k = B_k + sum_p B_p D_kp in place, for the vectors that each term changes enough."""
        bare = [[factor.copy() for factor in orbital.factors] for orbital in orbitals]
        # Factor 0 is B, so the terms' indices are one less than the factors'.
        for (k, p), gain, matrix in zip(screening.indices + 1, *screening[1:], strict=True):
            scale = _ALL_OVERLAPS / _LARGEST_OVERLAPS * gain * self._weights[k] / self._weights[p]
            rows = []
            for orbital, factors in zip(orbitals, bare, strict=True):
                count = leading(scale * orbital.sizes.importance[p], self._threshold)
                rows.append(factors[p][: min(count, len(factors[k]))])
            ends = np.cumsum([len(x) for x in rows[:-1]], dtype=int)
            changes = np.split(np.concatenate(rows) @ matrix, ends)
            for orbital, change in zip(orbitals, changes, strict=True):
                orbital.factors[k][: len(change)] += change


def _principal_vectors(columns: Array, smallest: float) -> Array:
    """The left singular vectors of `columns` as rows, down to the singular value `smallest`.

    The Gram matrix squares the singular values, so it takes double precision. Its pivoted
    Cholesky factor leaves an eigenproblem whose size does not grow with the molecule.
    """
    gram = columns @ columns.T
    with serial_lapack():
        floor = max(_PIVOT_MARGIN * smallest**2, 1e-15 * gram.diagonal().max())
        factor, pivots, rank, _ = dpstrf(gram, tol=floor)
        rows = np.triu(factor[:rank])[:, np.argsort(pivots)]
        squares, modes = np.linalg.eigh(rows @ rows.T)
        vectors = modes[:, squares > smallest**2][:, ::-1].T @ rows
        return np.linalg.qr(vectors.T).Q.T
