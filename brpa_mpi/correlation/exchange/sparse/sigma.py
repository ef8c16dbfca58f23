"""Sigma of the sparse exchange: sigma_xy = sum_b b(x) F2_b(y) - sum_i F1_i(x) i(y)."""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.sparse.local_orbitals import LocalOrbitals
from brpa_mpi.parallel.rows import Rows


class Partners:
    """F[orbital, x] for one kind of local orbitals. A rank holds only the clusters it has met."""

    def __init__(self, orbitals: LocalOrbitals) -> None:
        self._orbitals = orbitals
        self._terms: dict[int, Array] = {}

    def add(self, cluster: int, orbitals: Array, sites: Array, terms: Array) -> None:
        """Add each row of `terms` to the F of its entry in the cluster's `orbitals`."""
        if cluster not in self._terms:
            self._terms[cluster] = np.zeros(self._table(cluster).shape)
        count = orbitals.max() + 1
        owners = (np.arange(count)[:, None] == orbitals).astype(terms.dtype)
        self._terms[cluster][:count, sites] += owners @ terms

    def _table(self, cluster: int) -> Array:
        return self._orbitals.values[self._orbitals.rows(cluster)]

    def collect(self, rows: Rows) -> Array:
        """This rank's rows x of sum F(x) orbital(y) over all ranks, and start anew. Collective."""
        terms, self._terms = self._terms, {}
        met = rows.team.gather(list(terms))
        none = np.zeros((0, rows.size))
        outgoing = [np.concatenate([f[:, x] for f in (none, *terms.values())]) for x in rows.slabs]
        del terms
        shapes = [(sum(len(self._table(c)) for c in clusters), len(rows)) for clusters in met]
        summed = np.zeros((len(self._orbitals.values), len(rows)))
        for clusters, received in zip(met, rows.team.all_to_all(outgoing, shapes), strict=True):
            start = 0
            for cluster in clusters:
                own = summed[self._orbitals.rows(cluster)]
                own += received[start : start + len(own)]
                start += len(own)
        part = np.zeros((len(rows), rows.size))
        for cluster in range(len(self._orbitals.envelopes)):
            place = self._orbitals.rows(cluster)
            if len(x := np.flatnonzero(summed[place].any(axis=0))):
                part[x] += summed[place, x].T @ self._table(cluster)
        return part
