"""Renormalised singles: what a reference lacks for not being a Hartree-Fock solution.

    e_singles = -sum_spin sum_ia |f0_ia|^2 / (e_a - e_i)

The e are the eigenvalues of f0 among the active occupied orbitals, and among the virtual ones.
This is the rSE term of Ren, Rinke, Scuseria and Scheffler, Phys. Rev. B 88, 035120 (2013).
"""

from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.correlation.request import Channel
from brpa_mpi.errors import NoGapError
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.scf import space


def singles_energy(rows: Rows, focks: Array, channels: Sequence[Channel]) -> float:
    """From this rank's part of f0. Collective."""
    energy = 0.0
    for channel in channels:
        fock, holes = focks[channel.spin], rows.resized(channel.occupied.shape[-1])
        e_i, to_i = _canonical(rows, fock, channel.occupied)
        e_a, to_a = _canonical(rows, fock, channel.virtual)
        if (gap := e_a.min() - e_i.max()) <= 0:
            raise NoGapError(
                "no gap for the singles: the Hartree-Fock levels of these orbitals overlap by "
                f"{-gap:.3g}. Try another reference or spin, or leave the singles out"
            )
        couplings = holes.part(adjoint(to_i)) @ channel.fock_ov @ to_a
        w = holes.part(e_a[..., None, :] - e_i[..., None])
        energy -= channel.weight * holes.dot(couplings, couplings / w)
    return energy


def _canonical(rows: Rows, fock: Array, orbitals: Array) -> tuple[Array, Array]:
    """The levels of f0 among `orbitals`, and the rotation to its eigenvectors."""
    within = space.matrix_elements(rows, orbitals, fock, orbitals)
    levels, rotation = space.diagonalise(rows.resized(orbitals.shape[-1]), within[np.newaxis])
    return levels[0], rotation[0]
