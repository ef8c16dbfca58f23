"""Lattice models on a mesh of k-points: the periodic supercell, known by its first cell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.models.lattices import LATTICES, lattice, per_axis
from brpa_mpi.models.sites import Sites


@dataclass(frozen=True)
class Supercell(Sites):
    """Sites cell by cell. A model builds only the rows of the first cell, and counts per cell."""

    mesh: Mesh = field(kw_only=True)
    cell: Array = field(kw_only=True)  # [axis, 3]

    @property
    def rows(self) -> int:
        return len(self.positions) // len(self.mesh)

    def hamiltonian(self, h: Array, v: Array, nelec: tuple[int, int], e0: float) -> Any:
        return LatticeHamiltonian(h, v, nelec, e0, self.mesh, self.cell)


def supercell(
    kind: str,
    kmesh: int | Sequence[int],
    size: int | Sequence[int] = 1,
    bond: float = 1.0,
    vacancies: Sequence[int] = (),
) -> Supercell:
    """`kmesh` copies of the cell that `lattice(kind, size, True, bond, vacancies)` describes."""
    lattice(kind, size, True, bond, vacancies)  # checks them
    vectors, offsets = (np.array(part, float) for part in LATTICES[kind])
    extents, shape = (per_axis(kind, *x, len(vectors)) for x in (("size", size), ("kmesh", kmesh)))
    if not all(isinstance(count, int) and count >= 1 for count in shape):
        raise InputError(f"kmesh must hold positive whole numbers, not {kmesh}")
    whole = lattice(kind, [a * b for a, b in zip(shape, extents, strict=True)], True, bond)
    by_axis = np.arange(len(whole.positions)).reshape(
        *np.ravel([shape, extents], "F"), len(offsets)
    )
    axes = 2 * len(shape)
    by_cell = by_axis.transpose(*range(0, axes, 2), *range(1, axes, 2), axes)
    chosen = whole.subset(
        np.delete(by_cell.reshape(math.prod(shape), -1), list(vacancies), 1).ravel()
    )
    cell = bond * vectors * np.array(extents)[:, None]
    return Supercell(chosen.positions, None, chosen.table, mesh=Mesh(shape), cell=cell)


def on_mesh(
    model: Callable[..., Any],
    kind: str,
    kmesh: int | Sequence[int],
    size: int | Sequence[int] = 1,
    bond: float = 1.0,
    vacancies: Sequence[int] = (),
    **parameters: Any,
) -> Hamiltonian:
    """`hubbard`, `ppp` or `hydrogen` on a periodic lattice, with `kmesh` k-points along each axis.

    The cell has `size` primitive cells along each axis. The model's `parameters`, the energies and
    the electrons are those of one such cell, and the supercell repeats its vacancies and disorder.
    """
    if "types" in parameters:
        raise InputError("types is for molecules; a lattice on a mesh has carbon sites alone")
    sites = supercell(kind, kmesh, size, bond, vacancies)
    hamiltonian: Hamiltonian = model(sites, **parameters)
    require_filled_bands(hamiltonian, parameters.get("spin"))
    return hamiltonian


def require_filled_bands(hamiltonian: Hamiltonian, spin: int | None) -> None:
    """The lowest spin of an odd cell would make a ferromagnet of the supercell."""
    if sum(hamiltonian.nelec) % 2 and spin is None:
        raise InputError(
            f"the cell holds an odd number of electrons ({sum(hamiltonian.nelec)}), so a band is "
            "half filled and the lattice is a metal. Take a larger cell with --size, and "
            "--unrestricted for magnetic order; or give --spin for a ferromagnet"
        )
