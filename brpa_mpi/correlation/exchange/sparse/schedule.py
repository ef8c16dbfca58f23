"""Which pairs of clusters are summed, how well, and on which rank."""

import math

import numpy as np

from brpa_mpi.arrays import Array

# These pairs share one GEMM for K. Stored loops depend on the number.
PAIRS_PER_ITEM = 4


class Schedule:
    """From estimates [cluster, cluster] of what a pair adds: to the energy, which may miss
    `allowed` in all, and to an element of sigma, in units of what that may miss."""

    def __init__(self, energies: Array, sigmas: Array, allowed: float) -> None:
        energies = np.triu(energies)
        # A pair that is dropped errs by its estimate, and one that is kept by the same allowance.
        self.allowed_per_pair = allowed
        while np.minimum(energies, self.allowed_per_pair).sum() > allowed:
            self.allowed_per_pair /= math.sqrt(2)
        excess = np.maximum(energies / self.allowed_per_pair, np.triu(sigmas))
        self.pairs = int(np.count_nonzero(excess > 1))
        self.items: list[tuple[int, Array]] = []  # a cluster, and some of its partners
        weights = []
        for first, row in enumerate(excess):
            # Each item gets near and far partners. Orbitals and sites grow with the digits needed.
            partners = np.flatnonzero(row > 1)
            digits = np.ceil(np.log10(row[partners]))
            order, count = np.argsort(-digits, kind="stable"), -(-len(partners) // PAIRS_PER_ITEM)
            self.items += [(first, partners[order[k::count]]) for k in range(count)]
            weights += [(digits[order[k::count]] ** 3).sum() for k in range(count)]
        self._weights = np.array(weights)

    def share(self, items: list[int], rank: int, ranks: int) -> list[int]:
        """A rank's run of `items`, so that it meets few clusters."""
        weights = self._weights[items]
        owners = (weights.cumsum() - weights / 2) * ranks // weights.sum()
        return [item for item, owner in zip(items, owners, strict=True) if owner == rank]
