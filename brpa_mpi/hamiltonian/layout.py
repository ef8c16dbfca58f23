"""Where sites lie on a lattice, and the shape of transform that serves them best."""

import math
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array

_PRIME_PENALTIES = {2: 1.0, 3: 1.1, 5: 1.1, 7: 1.1, 11: 1.4, 13: 1.4}
_ONE_PASS = {*range(2, 17), 20, 25}  # lengths for which FFTW has straight-line code


def transform_cost(shape: tuple[int, ...]) -> float:
    """The time of a transform, per element and relative to a power of two."""
    costs = []
    for length in shape:
        cost, rest = 1.0 if length % 8 == 0 else 1.5, length
        for prime, penalty in _PRIME_PENALTIES.items():
            while rest % prime == 0:
                rest, cost = rest // prime, cost * penalty
        costs.append(cost if rest == 1 else 4 * cost)
    return sum(costs) / len(costs)


def coprime_factors(length: int) -> tuple[int, ...]:
    """A cycle of this length as a product of short ones (Good and Thomas), where that is faster."""
    powers = sorted((math.gcd(length, prime**30) for prime in _PRIME_PENALTIES), reverse=True)
    if length % 8 == 0 or math.prod(powers) != length or not set(powers) <= _ONE_PASS | {1}:
        return (length,)
    factors = [1]
    for power in powers:
        if factors[0] * power in _ONE_PASS | {1}:
            factors[0] *= power
        else:
            factors.append(power)
        factors.sort()
    return tuple(factors)


def transform_length(extent: int, periodic: bool) -> int:
    """The cheapest cyclic length: the period itself, or a smooth one that embeds the axis."""
    if extent == 1:
        return 1
    shapes = [(length,) for length in range(2 * extent - 1, 3 * extent + 8)]
    candidates = [*shapes, *([coprime_factors(extent)] if periodic else [])]
    return math.prod(min(candidates, key=lambda x: math.prod(x) * (transform_cost(x) + 0.5)))


@dataclass(frozen=True)
class Layout:
    """Sites on a lattice in any dimension. Some may be missing."""

    cells: Array  # [site, axis], whole numbers from 0
    basis: Array  # [site], which tells the sites of a cell apart
    shape: tuple[int, ...]  # of the transform

    @classmethod
    def fitted(
        cls,
        cells: Array,
        basis: Array,
        periodic: tuple[bool, ...],
        extents: tuple[int, ...] | None = None,
    ) -> "Layout":
        """`extents` are needed where a periodic axis ends in vacancies."""
        extents = extents or (cells.max(axis=0) + 1).tolist()
        return cls(cells, basis, tuple(map(transform_length, extents, periodic)))

    @property
    def places(self) -> Array:
        """Where each site lies in the flattened array [sublattice, *shape]."""
        return np.ravel_multi_index(
            (self.basis, *self.cells.T), (self.basis.max() + 1, *self.shape)
        )

    def factorised(self) -> "Layout":
        """The same cyclic group, with each axis that has no padding split into coprime ones."""
        axes = [
            (cells % factor, factor)
            for cells, length in zip(self.cells.T, self.shape, strict=True)
            for factor in (coprime_factors(length) if 2 * cells.max() >= length else (length,))
        ]
        columns, shape = zip(*axes, strict=True)
        return Layout(np.column_stack(columns), self.basis, shape)
