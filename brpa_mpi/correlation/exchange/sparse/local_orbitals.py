"""The few orbitals that span all the O_p, and all the W_p, of each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.pairs.equations import decays
from brpa_mpi.correlation.precision import rounded
from brpa_mpi.correlation.request import Channel
from brpa_mpi.parallel.team import Team

# Clusters whose orbitals share one GEMM. The same on any number of ranks, and so is the rounding.
_CLUSTERS_AT_A_TIME = 4
# Random sums of a block's orbitals show which sites it reaches. At a site where the orbitals are
# this margin above the cutoff that the sums are held to, all sums miss them once in 5,000 times.
_PROBES, _PROBE_MARGIN = 4, 10.0
_GOLDEN = 0.618034


class Span(NamedTuple):
    """One cluster's part of LocalOrbitals."""

    values: Array
    expansion: Array
    envelope: Array


@dataclass(frozen=True)
class LocalOrbitals:
    """Of holes or of particles, held once on each node. A cluster's are orthogonal, by falling
    norm, and their squared norms add up to 1: a norm is that orbital's weight in the amplitudes."""

    starts: list[int]  # of each cluster's orbitals, and the end of the last
    values: Array  # [orbital, x]
    expansion: Array  # [orbital, p]: a cluster's O_p is the sum of expansion[i, p] values[i]
    envelopes: Array  # [cluster, x]: the sum of the squares of its orbitals
    overlaps: Array  # [cluster, p, p']: O_p . O_p'
    canonical: Array  # [orbital, i]: the same orbitals in the canonical ones, if asked for

    def rows(self, cluster: int) -> slice:
        return slice(self.starts[cluster], self.starts[cluster + 1])

    def rows_of(self, clusters: slice) -> slice:
        return slice(self.starts[clusters.start], self.starts[clusters.stop])

    def span(self, cluster: int) -> Span:
        rows = self.rows(cluster)
        return Span(self.values[rows], self.expansion[rows], self.envelopes[cluster])


def own_clusters(team: Team, count: int) -> tuple[slice, list[slice]]:
    """The run of clusters whose tables this rank fills, and its blocks."""
    parts = team.own_blocks(count, _CLUSTERS_AT_A_TIME)
    return slice(parts[0].start, parts[-1].stop) if parts else slice(0, 0), parts


def local_orbitals(
    channel: Channel,
    times: Array,
    clusters: Sequence[Array],
    cutoff: float,
    dtype: type,
    team: Team,
    canonical: bool,
) -> list[LocalOrbitals]:
    """The holes and the particles, down to a norm of `cutoff`. Collective."""
    sides = list(zip((channel.occupied, channel.virtual), decays(channel, times), strict=True))
    own, _ = own_clusters(team, len(clusters))
    found, shape = [], (len(clusters), len(clusters[0]) * len(times))
    for (orbitals, decay), (others, other_decay) in (sides, sides[::-1]):
        bases = {
            index: _Basis(
                orbitals[sites],
                decay,
                _weights(sites, times, others[sites] ** 2 @ other_decay.T**2),
                cutoff,
            )
            for index, sites in enumerate(clusters[own], own.start)
        }
        found.append(_tabulate(bases, orbitals, shape, cutoff, dtype, team, canonical))
    return found


def _weights(sites: Array, times: Array, partner_norms: Array) -> Array:
    """Of the points p = (u, k) in the amplitudes, as in second order: 1 / w = int exp(-tau w)."""
    steps = np.gradient(np.append(0.0, np.sort(times)))[1:][np.argsort(np.argsort(times))]
    # Unequal weights split the levels of a symmetric cluster, which rounding would mix at random.
    uneven = 1 + 0.1 * (sites * _GOLDEN % 1)
    weights = np.sqrt(partner_norms * steps) * uneven[:, None]
    return np.maximum(weights, 1e-8 * weights.max() + 1e-100).ravel()


class _Basis:
    """The singular vectors of one cluster's weighted propagators."""

    def __init__(self, orbitals: Array, decay: Array, weights: Array, cutoff: float) -> None:
        points = (orbitals[:, None] * decay).reshape(len(weights), -1)  # O_p[i]
        self.overlaps = points @ points.T
        weighted = self.overlaps * np.outer(weights, weights)
        norm = np.sqrt(weighted.trace()) + 1e-100
        rotation = np.linalg.eigh(weighted)[1].T[::-1]
        # The rotation is exact even where the eigenvalues drown in rounding, so take true norms.
        vectors = (rotation * (weights / norm)) @ points
        kept = np.vecdot(vectors, vectors) > cutoff**2
        self.vectors, self.expansion = vectors[kept], rotation[kept] * (norm / weights)


def _supports(stacks: list[Array], orbitals: Array, cutoff: float) -> list[Array]:
    """For each stack of local orbitals, the sites at which it may exceed `cutoff`: N^3 / 16."""
    probes = np.zeros((len(stacks), _PROBES, orbitals.shape[1]))
    for probe, stack in zip(probes, stacks, strict=True):
        probe[:] = np.random.default_rng(0).normal(size=(_PROBES, len(stack))) @ stack
    squares = (np.tensordot(probes, orbitals.T, axes=1) ** 2).mean(axis=1)
    return [np.flatnonzero(row > (cutoff / _PROBE_MARGIN) ** 2) for row in squares]


def _tabulate(
    bases: dict[int, _Basis],
    orbitals: Array,
    shape: tuple[int, int],
    cutoff: float,
    dtype: type,
    team: Team,
    canonical: bool,
) -> LocalOrbitals:
    """Put this rank's `bases` on every node. `shape` counts the clusters, and their points."""
    (clusters, points), (size, width), shared = shape, orbitals.shape, team.shared
    counts = np.zeros(clusters, int)
    counts[list(bases)] = [len(basis.vectors) for basis in bases.values()]
    starts = np.append(0, team.sum(counts).cumsum()).tolist()
    own, parts = own_clusters(team, clusters)
    values = shared.zeros((starts[-1], size), dtype)
    vectors = shared.empty((starts[-1], width * canonical))
    expansion = shared.zeros((starts[-1], points))
    envelopes = shared.zeros((clusters, size))
    overlaps = shared.zeros((clusters, points, points))
    stacks = [np.concatenate([bases[c].vectors for c in range(x.start, x.stop)]) for x in parts]
    for block, stack, sites in zip(parts, stacks, _supports(stacks, orbitals, cutoff), strict=True):
        on_sites, first = stack @ orbitals[sites].T, starts[block.start]
        for index in range(block.start, block.stop):
            basis, place = bases[index], slice(starts[index], starts[index + 1])
            mine, used = on_sites[place.start - first : place.stop - first], len(basis.overlaps)
            values[place, sites] = rounded(mine, dtype)
            envelopes[index, sites] = (mine**2).sum(axis=0)
            expansion[place, :used], overlaps[index, :used, :used] = basis.expansion, basis.overlaps
            vectors[place] = basis.vectors[:, : vectors.shape[1]]
    for table in (values, expansion, vectors)[: 2 + canonical]:
        shared.assemble(table, slice(starts[own.start], starts[own.stop]))
    for table in (envelopes, overlaps):
        shared.assemble(table, own)
    return LocalOrbitals(starts, values, expansion, envelopes, overlaps, vectors)
