"""Positions in bohr: checks on them, and builders for rings and chains."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import Array, blocks, real_array
from brpa_mpi.errors import InputError

CLOSEST_APPROACH = 0.1  # bohr
MOST_SITES = 20_000  # one N x N matrix is then 3.2 GB, and a run holds about a hundred
_SEARCH_TREE_ABOVE = 2000  # sites; all pairs of fewer take less time than importing the tree
_ELEMENTS_IN_CACHE = 30_000  # of a block of rows, with the temporaries of a formula


class OverlapError(InputError):
    atom = 0  # the later of the two


def check_size(sites: int) -> None:
    if not isinstance(sites, int | np.integer) or not 1 <= sites <= MOST_SITES:
        raise InputError(f"the number of sites must be from 1 to {MOST_SITES}, not {sites!r}")


def checked_positions(positions: ArrayLike) -> Array:
    """`positions` as an array. They must be finite and must not overlap."""
    points = real_array("positions", positions)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"positions must have the shape (atoms, 3), not {points.shape}")
    check_size(len(points))
    if np.abs(points).max() > 1e12:
        raise InputError(f"a coordinate of {np.abs(points).max():.3g} bohr is absurdly large")
    _check_overlaps(points)
    return points


def _check_overlaps(points: Array) -> None:
    """Names the first atom that overlaps an earlier one."""
    for atom in _crowded(points):
        r = distances(points[atom, None], points[:atom])[0]
        if (close := np.flatnonzero(r < CLOSEST_APPROACH)).size:
            error = OverlapError(
                f"atoms {close[0] + 1} and {atom + 1} overlap: they are {r[close[0]]:.3g} bohr "
                f"apart, and the limit is {CLOSEST_APPROACH}"
            )
            error.atom = atom
            raise error


def _crowded(points: Array) -> Iterator[int]:
    """The atoms that have another one close by. In blocks, so that a bad input fails early."""
    if len(points) <= _SEARCH_TREE_ABOVE:
        for rows in blocks(len(points), 256):
            close = distances(points[rows], points) < CLOSEST_APPROACH
            yield from rows.start + np.flatnonzero(close.sum(axis=1) > 1)
        return
    from scipy.spatial import KDTree

    tree = KDTree(points)
    for rows in blocks(len(points), 256):
        nearest = tree.query(points[rows], 2)[0][:, 1]
        yield from rows.start + np.flatnonzero(nearest <= CLOSEST_APPROACH)


def distances(first: Array, second: Array) -> Array:
    return np.sqrt(
        sum(np.subtract.outer(a, b) ** 2 for a, b in zip(first.T, second.T, strict=True))
    )


def by_rows(shape: tuple[int, ...], rows_of: Callable[[slice], Array]) -> Array:
    """A matrix, in blocks of rows: whole temporaries would take most time and memory."""
    matrix = np.empty(shape)
    for rows in blocks(shape[0], max(1, _ELEMENTS_IN_CACHE // shape[1])):
        matrix[rows] = rows_of(rows)
    return matrix


def _steps(sites: int, bond: float, alternation: float) -> Array:
    """The distance along the path to each site."""
    check_size(sites)
    if not (bond > 0 and abs(alternation) < 1):
        raise InputError(f"need bond > 0 and |alternation| < 1, not {bond} and {alternation}")
    index = np.arange(sites)
    return bond * (index - alternation * (index % 2))


def ring(sites: int, bond: float = 1.8, alternation: float = 0.0) -> Array:
    """A regular polygon. With `alternation`, the arcs are 1 -+ alternation times the mean."""
    angles = 2 * np.pi * _steps(sites, bond, alternation) / (sites * bond)
    radius = bond / (2 * np.sin(np.pi / max(sites, 2)))
    return radius * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sites)])


def chain(sites: int, bond: float = 1.8, alternation: float = 0.0) -> Array:
    """A straight line, with bonds of bond (1 -+ alternation) in turn."""
    return np.outer(_steps(sites, bond, alternation), [1.0, 0.0, 0.0])
