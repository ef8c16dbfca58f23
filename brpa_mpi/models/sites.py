"""The sites of a model: their distances, and the lattice that they lie on, if any."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.hamiltonian.layout import Layout
from brpa_mpi.hamiltonian.structure import detect_kernel
from brpa_mpi.models.geometry import by_rows, checked_positions, distances

_SAME_PLACE = 0.02  # bohr
_LARGEST_BASIS = 8
_MOST_PROBES = 1000  # sites that tell the share of a translation, to about 2%
# Below this size dense V is faster than any search for a lattice.
_SMALLEST_LATTICE = 20


class DistanceTable(NamedTuple):
    """The distance from site x to site y is values[starts[x] + ends[y]]."""

    values: Array
    starts: Array
    ends: Array


@dataclass(frozen=True)
class Sites:
    """Positions in bohr, and distances that may wrap around a periodic lattice.

    No N x N matrix is built until it is asked for.
    """

    positions: Array
    layout: Layout | None = None
    table: DistanceTable | None = None

    @classmethod
    def at(cls, positions: "ArrayLike | Sites") -> "Sites":
        return positions if isinstance(positions, Sites) else cls(checked_positions(positions))

    def subset(self, chosen: Array) -> "Sites":
        """The `chosen` sites, at the same distances from each other."""
        table = self.table and DistanceTable(
            self.table.values, self.table.starts[chosen], self.table.ends[chosen]
        )
        return Sites(self.positions[chosen], None, table)

    def distances_from(self, rows: slice | Array) -> Array:
        """These rows of `distances`."""
        if self.table:
            return np.take(self.table.values, self.table.starts[rows, None] + self.table.ends)
        return distances(self.positions[rows], self.positions)

    @cached_property
    def distances(self) -> Array:
        return by_rows((len(self.positions),) * 2, self.distances_from)

    @property
    def rows(self) -> int:
        """How many rows of its matrices a model builds."""
        return len(self.positions)

    def between_others(self) -> Array:
        """A new matrix of the distances, with infinity from a site to itself."""
        r = by_rows((self.rows, len(self.positions)), self.distances_from)
        np.fill_diagonal(r, np.inf)
        return r

    def kernel(self, v: Array) -> Kernel:
        """The fastest kernel for a symmetric V, which may or may not follow the lattice."""
        return detect_kernel(v, lambda: self.layout or find_layout(self.positions))

    def hamiltonian(self, h: Array, v: Array, nelec: tuple[int, int], e0: float) -> GridHamiltonian:
        return GridHamiltonian(h, self.kernel(v), nelec, e0)


def find_layout(positions: Array) -> Layout | None:
    """An open lattice that holds all `positions`, with little padding, or None."""
    if len(positions) < _SMALLEST_LATTICE:
        return None
    translations, shares = _translations(positions)
    layouts = [
        layout
        for least, dimensions in product((0.7, 0.3), (1, 2, 3))
        if (layout := _fit(positions, _independent(translations[shares >= least], dimensions)))
    ]

    def padded(layout: Layout) -> float:
        return math.prod(layout.shape) * (layout.basis.max() + 1) ** 1.5

    best = min(layouts, key=padded, default=None)
    return best if best and padded(best) < 40 * len(positions) else None


def _translations(positions: Array) -> tuple[Array, Array]:
    """Steps from a central site to its neighbours, and the share of sites each maps to a site."""
    from scipy.spatial import KDTree

    tree = KDTree(positions)
    centre = positions[tree.query(positions.mean(axis=0))[1]]
    steps = positions[tree.query(centre, min(32, len(positions)))[1][1:]] - centre
    probes = np.random.RandomState(0).permutation(positions)[:_MOST_PROBES]
    misses = tree.query(probes + steps[:, None], distance_upper_bound=2 * _SAME_PLACE)[0]
    return steps, np.mean(misses < _SAME_PLACE, axis=1)


def _independent(steps: Array, count: int) -> Array:
    """The first `count` steps that are linearly independent, or as many as there are."""
    chosen = np.empty((0, 3))
    for step in steps:
        trial = np.vstack([chosen, step])
        if len(chosen) < count and np.linalg.matrix_rank(trial, tol=5 * _SAME_PLACE) == len(trial):
            chosen = trial
    return chosen


def _fit(positions: Array, vectors: Array) -> Layout | None:
    """Sort the sites into sublattices, each of which the `vectors` generate."""
    if not len(vectors):
        return None
    cells, basis = np.zeros((len(positions), len(vectors)), int), np.full(len(positions), -1)
    origin = positions[0]
    for sublattice in range(_LARGEST_BASIS):
        first = positions[np.argmax(basis < 0)]
        steps = np.rint((positions - first) @ np.linalg.pinv(vectors))
        members = np.linalg.norm(positions - first - steps @ vectors, axis=1) < _SAME_PLACE
        offset = np.rint((first - origin) @ np.linalg.pinv(vectors))
        cells[members], basis[members] = steps[members] + offset, sublattice
        if basis.min() >= 0:
            return Layout.fitted(cells - cells.min(axis=0), basis, (False,) * len(vectors))
    return None
