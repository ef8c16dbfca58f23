"""How fast the propagators of a reference decay, from which costs foresee what can be skipped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.equations import decays
from brpa_mpi.correlation.request import Channel, transition_range

CLUSTER_SITES = 16  # more make larger GEMMs, but a pair's amplitudes grow as their fourth power
_SAMPLES, _TIMES = 3, 4
_FILLED = 0.95


@dataclass(frozen=True, eq=False)
class Locality:
    """Of a typical cluster of sites. Both arrays fall."""

    tails: Array  # the norm of the density matrix between the cluster and each site
    norms: Array  # the singular values of the cluster's propagators, whose squares add up to 1

    @classmethod
    def of(cls, channels: Sequence[Channel]) -> "Locality":
        """From a few clusters of the channel with the smallest gap: N^2."""
        channel = min(channels, key=lambda channel: transition_range([channel]))
        lo, hi = transition_range([channel])
        times = np.geomspace(0.2 / hi, 2 / lo, _TIMES)
        holes, particles = decays(channel, times)
        weights = np.sqrt(times[:, None] * (particles**2).sum(axis=1, keepdims=True)) * holes
        orbitals, tails, norms = channel.occupied, [], []
        # Golden-ratio steps spread the sites without locking on to a lattice period.
        for site in ((np.arange(1, _SAMPLES + 1) * 0.618034) % 1 * len(orbitals)).astype(int):
            cluster = orbitals[_nearest(orbitals, site)]
            tails.append(np.sort(((cluster @ orbitals.T) ** 2).sum(axis=0))[::-1])
            points = (cluster[:, None] * weights).reshape(-1, orbitals.shape[1])
            squares = np.linalg.svd(points, compute_uv=False) ** 2
            norms.append(squares / (squares.sum() or 1.0))
        return cls(np.sqrt(np.mean(tails, axis=0)), np.sqrt(np.mean(norms, axis=0)))

    def reach(self, size: float, sites: int) -> int:
        """How many sites a cluster reaches with a density matrix above `size`, in a system that
        has `sites`. If this one is only a piece of it and is nearly filled, so is the whole."""
        count = int(np.count_nonzero(self.tails > size))
        return count if count < _FILLED * len(self.tails) else count * sites // len(self.tails)

    def rank(self, size: float) -> int:
        """How many of its orbitals have a norm above `size`."""
        return int(np.count_nonzero(self.norms > size))

    def products(self, size: float) -> int:
        """How many products of two of its orbitals have a norm above `size`."""
        return int(np.count_nonzero(np.outer(self.norms, self.norms) > size))


def _nearest(orbitals: Array, site: int) -> Array:
    """A cluster around `site`. Two steps of the density matrix reach both sublattices."""
    neighbours = np.argsort(-np.abs(orbitals @ orbitals[site]), kind="stable")[:CLUSTER_SITES]
    squares = (orbitals[neighbours] @ orbitals.T) ** 2
    return np.argsort(-squares[:, site] @ squares, kind="stable")[:CLUSTER_SITES]
