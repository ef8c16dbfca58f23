"""Lattices in one, two and three dimensions, open or periodic."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.hamiltonian.layout import Layout
from brpa_mpi.models.geometry import CLOSEST_APPROACH, check_size
from brpa_mpi.models.sites import DistanceTable, Sites

_ROOT3 = math.sqrt(3)
# Lattice vectors, and the sites of a cell, for bonds of length 1.
LATTICES = {
    "chain": ([[1, 0, 0]], [[0, 0, 0]]),
    "ladder": ([[1, 0, 0]], [[0, 0, 0], [0, 1, 0]]),
    "square": ([[1, 0, 0], [0, 1, 0]], [[0, 0, 0]]),
    "triangular": ([[1, 0, 0], [0.5, _ROOT3 / 2, 0]], [[0, 0, 0]]),
    "honeycomb": ([[1.5, -_ROOT3 / 2, 0], [1.5, _ROOT3 / 2, 0]], [[0, 0, 0], [1, 0, 0]]),
    "kagome": ([[2, 0, 0], [1, _ROOT3, 0]], [[0, 0, 0], [1, 0, 0], [0.5, _ROOT3 / 2, 0]]),
    "cubic": ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [[0, 0, 0]]),
}


def lattice(
    kind: str,
    size: int | Sequence[int],
    periodic: bool | Sequence[bool] = False,
    bond: float = 1.0,
    vacancies: Sequence[int] = (),
) -> Sites:
    """`size` cells along each axis, with bonds of `bond` bohr. One value serves every axis.

    Sites are numbered from 0, cell by cell with the last axis fastest; `vacancies` removes some.
    A periodic axis measures distances to the nearest image.
    """
    if kind not in LATTICES:
        raise unknown_choice("lattice", kind, LATTICES)
    if not CLOSEST_APPROACH <= bond < 1e6:
        raise InputError(f"bond must lie between {CLOSEST_APPROACH} and 1e6 bohr, not {bond:g}")
    vectors, offsets = (bond * np.array(part, dtype=float) for part in LATTICES[kind])
    extents, wraps = (
        per_axis(kind, *x, len(vectors)) for x in (("size", size), ("periodic", periodic))
    )
    if not all(isinstance(extent, int) and extent >= 1 for extent in extents):
        raise InputError(f"size must hold positive whole numbers, not {size}")
    count = math.prod(extents) * len(offsets)
    check_size(count)
    if any(not 0 <= site < count for site in vacancies):
        raise InputError(f"vacancies must be site numbers from 0 to {count - 1}: {list(vacancies)}")
    check_size(count - len(set(vacancies)))
    indices = np.delete(
        np.indices((*extents, len(offsets))).reshape(-1, count).T, list(vacancies), 0
    )
    cells, basis = indices[:, :-1], indices[:, -1]

    # Distances come from one table over cell steps, so they are exactly translation invariant.
    steps = np.moveaxis(np.indices([2 * extent - 1 for extent in extents]), 0, -1) + 1 - extents
    table = np.full((len(offsets), len(offsets), *steps.shape[:-1]), np.inf)
    reach = 2 if np.triu(vectors @ vectors.T, 1).any() else 1  # of the nearest image, in periods
    images = product(*[range(-reach * wrap, reach * wrap + 1) for wrap in wraps])
    for (a, b), image in product(np.ndindex(table.shape[:2]), images):
        separation = (steps + np.multiply(image, extents)) @ vectors + (offsets[a] - offsets[b])
        table[a, b] = np.minimum(table[a, b], np.linalg.norm(separation, axis=-1))
    table = np.minimum(table, np.flip(table.swapaxes(0, 1), tuple(range(2, table.ndim))))
    starts = np.ravel_multi_index((basis, 0, *cells.T), table.shape)
    ends = np.ravel_multi_index((0, basis, *(np.subtract(extents, 1) - cells).T), table.shape)
    layout = Layout.fitted(cells, basis, tuple(map(bool, wraps)), extents)
    return Sites(
        cells @ vectors + offsets[basis], layout, DistanceTable(table.ravel(), starts, ends)
    )


def per_axis(kind: str, name: str, value: int | Sequence[int], axes: int) -> tuple[int, ...]:
    values = tuple(np.atleast_1d(np.array(value, dtype=object)).tolist())
    if len(values) not in (1, axes):
        raise InputError(f"a {kind} lattice has {axes} axes, but {name} has {len(values)} values")
    return values * (axes // len(values))
