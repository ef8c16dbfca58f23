"""A regular mesh of k-points that holds -k with each k, so that its supercell is real."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError

_SAME_POINT = 1e-6  # in fractional coordinates


@dataclass(frozen=True)
class Mesh:
    """k = (step + shift / 2) / shape along each reciprocal vector, with the last axis fastest.

    Arrays over the mesh are [..., k, x, y].
    """

    shape: tuple[int, ...]
    shift: tuple[bool, ...] = ()  # none by default

    @classmethod
    def of(cls, points: Array) -> tuple["Mesh", Array]:
        """The mesh of fractional `points`, and the place of each in it."""
        from_first = np.round((points - points[0]) / _SAME_POINT).astype(int) % round(
            1 / _SAME_POINT
        )
        shape = tuple(1 + int(np.sum(np.diff(np.sort(axis)) > 10)) for axis in from_first.T)
        steps = (points - points[0]) * shape
        places = cls(shape).index(np.rint(steps).astype(int))
        is_regular = np.abs(steps - np.rint(steps)).max() < 100 * _SAME_POINT
        if not is_regular or sorted(places) != list(range(math.prod(shape))):
            raise InputError(f"the {len(points)} k-points are not a whole, regular mesh")
        half_steps = 2 * points * shape
        if np.abs(half_steps - np.rint(half_steps)).max() > 100 * _SAME_POINT:
            raise InputError(
                "the mesh lacks -k for its points k, so its supercell is not real. Centre it on "
                "Gamma, or shift it by half a step"
            )
        steps, shifts = np.divmod(np.rint(half_steps).astype(int), 2)
        mesh = cls(shape, tuple(map(bool, shifts[0])))
        return mesh, mesh.index(steps)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return "x".join(map(str, self.shape)) + ", shifted" * any(self.shift)

    @cached_property
    def steps(self) -> Array:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @property
    def points(self) -> Array:
        """[k, axis], in units of the reciprocal vectors."""
        return (self.steps + np.array(self.shift or 0) / 2) / self.shape

    def index(self, steps: Array) -> Array:
        return np.asarray(
            np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), self.shape, "wrap")
        )

    @cached_property
    def opposite(self) -> Array:
        """The place of -k."""
        return self.index(-self.steps - np.array(self.shift or 0, int))

    @cached_property
    def half(self) -> Array:
        """One k of each pair (k, -k). On an unshifted mesh, Gamma is the first."""
        return np.flatnonzero(np.arange(len(self)) <= self.opposite)

    @property
    def multiplicities(self) -> Array:
        """How many points each of the `half` stands for."""
        return 1 + (self.half != self.opposite[self.half])

    @cached_property
    def transfers(self) -> "Mesh":
        """The mesh of the differences q between two points."""
        return Mesh(self.shape)

    def transfer(self, first: int | Array, second: int | Array) -> Array:
        """The place of k_second - k_first among the `transfers`."""
        return self.index(self.steps[second] - self.steps[first])

    def completed(self, on_half: Array) -> Array:
        """A(-k) is the conjugate of A(k)."""
        every = np.empty((*on_half.shape[:-3], len(self), *on_half.shape[-2:]), on_half.dtype)
        every[..., self.opposite[self.half], :, :] = on_half.conj()
        every[..., self.half, :, :] = on_half
        return every

    def symmetrised(self, matrices: Array) -> Array:
        """The nearest matrices whose supercell is real."""
        return (matrices + matrices[..., self.opposite, :, :].conj()) / 2

    def to_sites(self, matrices: Array) -> Array:
        """The rows of the first cell in the supercell's matrix, as [..., u, (cell, v)].

        This and its inverse serve an unshifted mesh, with A(k) = sum_R A[u, (R, v)] exp(i k R).
        """
        *outer, _, rows, columns = matrices.shape
        by_axis = np.moveaxis(matrices, -3, -2).reshape(*outer, rows, *self.shape, columns)
        by_cell = np.fft.fftn(by_axis, axes=self._axes, norm="forward").real
        return by_cell.reshape(*outer, rows, len(self) * columns)

    def from_sites(self, rows: Array) -> Array:
        *outer, count, sites = rows.shape
        by_cell = rows.reshape(*outer, count, *self.shape, sites // len(self))
        by_axis = np.fft.ifftn(by_cell, axes=self._axes, norm="forward")
        return np.moveaxis(by_axis.reshape(*outer, count, len(self), sites // len(self)), -2, -3)

    @property
    def _axes(self) -> range:
        return range(-1 - len(self.shape), -1)
