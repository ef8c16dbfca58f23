"""Where sites lie on a lattice, and the shape of transform that serves them best."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23)  # for larger ones, a longer transform is cheaper
_LARGEST_COMPOSITE = 16  # whose butterfly stays in the registers
# The time for a point, in nanoseconds on the machine of docs/performance.md: of the twiddle
# factors of a pass, and of what the cubic exchange does besides the passes.
_TWIDDLES, _OVERHEAD = 1.0, 6.0


def coprime_factors(length: int) -> tuple[int, ...]:
    """A cycle as a product of shorter ones (Good and Thomas), which saves twiddle factors.

    `length` must have a finite `transform_cost`.
    """
    powers = [math.gcd(length, prime**30) for prime in _PRIMES]
    factors = sorted(x for x in powers if x > 1) or [1]
    while len(factors) > 1 and factors[0] * factors[1] <= _LARGEST_COMPOSITE:
        factors = sorted([factors[0] * factors[1], *factors[2:]])
    return tuple(factors)


def radices(factor: int) -> tuple[int, ...]:
    """The fewest passes that transform one of the `coprime_factors`."""
    prime = next((x for x in _PRIMES if factor % x == 0), factor)
    if factor <= max(_LARGEST_COMPOSITE, prime):
        return (factor,)
    exponent = round(math.log(factor, prime))
    passes = math.ceil(exponent / {2: 4, 3: 2}.get(prime, 1))
    return tuple(prime ** ((exponent + step) // passes) for step in range(passes))


@functools.cache
def transform_cost(length: int) -> float:
    """The time of a transform, in nanoseconds for one point of all lanes."""
    if pow(math.prod(_PRIMES), 30, length):  # it has a larger prime factor
        return math.inf
    cost = 0.0
    for passes in map(radices, coprime_factors(length)):
        cost += _TWIDDLES * (len(passes) - 1)
        cost += sum(max(1.8 + 0.17 * x, (0.65 * x - 1.3) * (x in _PRIMES)) for x in passes if x > 1)
    return cost


def transform_length(extent: int, periodic: bool) -> int:
    """The cheapest cyclic length: the period itself, or a smooth one that embeds the axis."""
    lengths = [extent] * periodic + [*range(2 * extent - 1, 3 * extent + 8)]
    return min(lengths, key=lambda length: length * (transform_cost(length) + _OVERHEAD))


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
        """The same cyclic group, with each axis split into coprime ones."""
        axes = [
            (cells % factor, factor)
            for cells, length in zip(self.cells.T, self.shape, strict=True)
            for factor in coprime_factors(length)
        ]
        # The first pass waits for the L2 cache, which hides the arithmetic of the largest radix.
        axes.sort(key=lambda axis: -radices(axis[1])[0])
        columns, shape = zip(*([axis for axis in axes if axis[1] > 1] or axes[:1]), strict=True)
        return Layout(np.column_stack(columns), self.basis, shape)
