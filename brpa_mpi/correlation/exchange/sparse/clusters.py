"""Compact clusters of sites, found from the Hamiltonian's matrices: no positions are needed."""

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.correlation.locality import CLUSTER_SITES

# The interaction only decides between sites that hardly any hopping joins to the cluster.
_INTERACTION_WEIGHT = 1e-8


def find_clusters(h: Array, v: Array) -> list[Array]:
    """Grow each cluster by the site that is bound most strongly to it: N^2.

    The next one starts at the site that is bound most strongly to all earlier ones. That leaves no
    holes behind, and keeps clusters that are near in the list near in space.
    """
    size, scale = len(h), _INTERACTION_WEIGHT * (np.ptp(h) / (np.ptp(v) or 1.0)) ** 2
    order, to_earlier = np.empty(size, int), np.zeros(size)
    bonding = np.einsum("xy,xy->x", h, h) - h.diagonal() ** 2
    for cluster in blocks(size, CLUSTER_SITES):
        to_cluster = np.where(to_earlier < 0, -np.inf, 0.0)
        site = to_earlier.argmax() if cluster.start else bonding.argmin()  # first, a corner
        for place in range(cluster.start, cluster.stop):
            order[place] = site
            to_cluster += h[site] ** 2 + scale * v[site] ** 2
            to_cluster[site] = -np.inf
            site = to_cluster.argmax()
        to_earlier += to_cluster
    return [np.sort(order[cluster]) for cluster in blocks(size, CLUSTER_SITES)]
