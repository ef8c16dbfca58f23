"""Step 3 as plain formulas, for one spin. The algorithms evaluate the same sums at scale."""

import numpy as np

from brpa_mpi.arrays import Array


def exchange_energy(amplitudes: Array, integrals: Array) -> float:
    """-1/2 sum T_ia,jb (ib|ja), from T and (ia|jb) as [i, a, j, b]. `quintic` sums this."""
    return -float(np.einsum("iajb,ibja", amplitudes, integrals)) / 2


def hypercontracted_exchange(core: Array, o: Array, w: Array, v: Array) -> float:
    """-1/2 sum_pq K_pq (W_p * O_q) V (O_p * W_q), from K[p, q], O[p, x] and W[p, x].

    It is `exchange_energy` for the amplitudes of hypercontraction.py, with the sums over orbitals
    done first. `cubic` sums it as it stands, and `quartic` with q turned back into a pair (j, b).
    """
    pair_densities = w[:, None] * o  # [p, q, x]
    return -float(np.einsum("pq,pqx,qpx", core, pair_densities @ v, pair_densities)) / 2
