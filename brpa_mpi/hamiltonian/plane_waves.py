"""The uniform electron gas: closed shells of plane waves in a periodic cube.

The waves are k = 2 pi n / L for whole vectors n, and v(q) = 4 pi / (L^3 q^2). Symmetry fixes the
orbitals, so every matrix is diagonal, and real although the waves are not.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array, blocks
from brpa_mpi.hamiltonian.kernels import BlockKernel, DiagonalKernel
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.parallel.blocks import Blocks
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals

MADELUNG = 2.837297479  # of the simple cubic lattice: v(0) times L
_WAVES_AT_A_TIME = 256


def sphere(cutoff: int) -> Array:
    """All whole vectors n with n.n <= cutoff, by rising length."""
    reach = math.isqrt(cutoff)
    cube = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    squares = np.vecdot(cube, cube)
    return cube[np.argsort(squares, kind="stable")[: np.count_nonzero(squares <= cutoff)]]


class Stars(NamedTuple):
    """Vectors that the 48 symmetries of the cube turn into each other make one *star*."""

    of: Array  # the star of each vector
    first: Array  # one vector of each star, by its place
    sizes: Array

    @classmethod
    def among(cls, vectors: Array) -> "Stars":
        _, first, star, sizes = np.unique(_star_keys(vectors), True, True, True)
        return cls(star, first, sizes)


def _star_keys(vectors: Array) -> Array:
    return np.sort(np.abs(vectors), axis=-1) @ 1024 ** np.arange(3)


class ElectronGas(PeriodicHamiltonian):
    """The first `nelec[0]` of the `waves` are filled. With `kinetic`, levels are k^2 / 2 alone."""

    def __init__(self, waves: Array, electrons: int, rs: float, kinetic: bool) -> None:
        super().__init__(len(waves), electrons, 0.0)
        self.waves, self._rs, self._has_kinetic_levels = waves, rs, kinetic
        self.side = rs * (4 * math.pi * electrons / 3) ** (1 / 3)
        self._kinetic = (2 * math.pi / self.side) ** 2 / 2 * np.vecdot(waves, waves)
        self.kernel = DiagonalKernel(np.ones(1))

    def interaction(self, transfers: Array) -> Array:
        """v(q) for whole vectors. v(0) removes the interaction of a hole with its own images."""
        squares = np.vecdot(transfers, transfers)
        return np.where(squares, 1 / (math.pi * squares.clip(min=1)), MADELUNG) / self.side

    def _levels(self, filled: Array) -> Array:
        """Of Hartree-Fock, for each wave's occupation. The background cancels Hartree's term."""
        holes = np.flatnonzero(filled)
        exchange = [
            self.interaction(self.waves[part, None] - self.waves[holes]) @ filled[holes]
            for part in blocks(self.size, _WAVES_AT_A_TIME)
        ]
        return self._kinetic - np.concatenate(exchange)

    def reference(self, team: Team) -> tuple[Orbitals, float]:
        """The Fermi sphere, and its Hartree-Fock energy. Collective."""
        filled, rows = 1.0 * (np.arange(self.size) < self.nelec[0]), self.rows(team)
        levels = self._levels(filled)
        used = self._kinetic if self._has_kinetic_levels else levels
        orbitals = Orbitals(used[None], rows.whole(rows.identity()[None]))
        return orbitals, float(filled @ (self._kinetic + levels))

    def core(self, spin: int) -> Array:
        return np.diag(self._kinetic)

    def core_part(self, rows: Rows, spins: int) -> Array:
        return np.array([rows.identity() * self._kinetic] * spins)

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        occupations = rows.diagonal(densities).round(12)
        return np.array([rows.identity() * self._levels(filled) for filled in occupations])

    @cached_property
    def _transfers(self) -> tuple[Array, Array, Array]:
        """Of each star of the q that a transition can reach: its key, one q, and its size."""
        longest = np.linalg.norm(self.waves[[self.nelec[0] - 1, -1]], axis=1).sum()
        vectors = sphere(math.ceil(longest**2))[1:]
        stars = Stars.among(vectors)
        return _star_keys(vectors[stars.first]), vectors[stars.first], stars.sizes

    def transfer_stars(self, transfers: Array) -> Array:
        """The block of the `transfer_kernel` that each whole vector belongs to."""
        return np.searchsorted(self._transfers[0], _star_keys(transfers))

    @property
    def transfer_sizes(self) -> Array:
        return self._transfers[2]

    def transfer_kernel(self, team: Team) -> BlockKernel:
        own = Blocks(team, 1, self.transfer_sizes, cells=1)
        return BlockKernel(self.interaction(self._transfers[1][own.own_blocks])[:, None, None], own)

    def mean_field_cost(self, ranks: int) -> tuple[float, float]:
        return 0.0, 1e3 * self.size * self.nelec[0]

    def memory(self, ranks: int) -> tuple[float, float]:
        return 0.0, 0.0

    def fingerprint(self) -> str:
        return self._digest(np.array([self.size, self._rs, self._has_kinetic_levels]))

    def describe(self) -> str:
        levels = "kinetic" if self._has_kinetic_levels else "Hartree-Fock"
        return (
            f"electron gas, {self.size} plane waves with {levels} levels, in a cube of "
            f"{self.side:.4f} bohr; Madelung's term stands for the exchange at q = 0"
        )

    def arrays(self) -> dict[str, Array]:
        return {"waves": self.waves, "cell": self.side * np.eye(3)}
