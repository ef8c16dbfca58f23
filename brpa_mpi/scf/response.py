"""How the Hartree-Fock potential will answer a step of the orbitals.

In an insulator this response is what makes a self-consistent cycle converge slowly. Adding it to
the Fock matrix beforehand makes the step Newton's for that part, at the cost of a few products.
"""

import math
from collections.abc import Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Channel
from brpa_mpi.diis import Diis
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.scf.space import matrix_elements

_MOST_STEPS = 24  # beyond which the response is nearly singular, and is better left out
_DEPTH = 12  # of DIIS, whose history is a quarter of a matrix a step


def expected_response(
    hamiltonian: Hamiltonian, rows: Rows, channels: Sequence[Channel], focks: Array, error: float
) -> Array:
    """The part of G[d rho] for the rotations X that solve (w + G) X = -F_ov. Collective.

    G[rho] = J - K, and d rho = sum X_ia (phi_i phi_a^T + phi_a phi_i^T). `focks` is the part of
    the new F, and the equation is solved to the norm `error`. It takes 3 N^3 a step.
    """
    holes = [rows.resized(len(channel.e_occupied)) for channel in channels]
    gaps = [c.e_virtual - c.e_occupied[i.own, None] for c, i in zip(channels, holes, strict=True)]
    w, ends = _flat(gaps), np.cumsum([x.size for x in gaps])[:-1]
    cores = np.array([rows.part(hamiltonian.core(spin)) for spin in range(len(focks))])
    rotation, response = np.zeros(len(w)), np.zeros_like(focks)
    diis = Diis(_DEPTH, reduce=rows.team.sum)
    for _ in range(_MOST_STEPS):
        blocks = [
            matrix_elements(rows, c.occupied, focks[c.spin] + response[c.spin], c.virtual)
            for c in channels
        ]
        miss = _flat(blocks) + w * rotation
        if math.sqrt(2 * channels[0].weight * rows.team.total(float(miss @ miss))) <= error:
            return response
        rotation += diis.move(-miss / w)
        half = np.zeros_like(focks)
        for c, i, x, like in zip(channels, holes, np.split(rotation, ends), gaps, strict=True):
            half[c.spin] = rows.part(c.occupied) @ i.whole(x.reshape(like.shape)) @ c.virtual.T
        response = hamiltonian.fock_part(rows, half + rows.transposed(half)) - cores
    return np.zeros_like(focks)


def _flat(arrays: Sequence[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])
