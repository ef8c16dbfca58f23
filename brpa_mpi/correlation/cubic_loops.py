"""The elementwise passes of the cubic exchange, fused and compiled.

Rows of G hold (W_p, O_p) and rows of F hold (F1_p, F2_p), interleaved like complex numbers.
A pair (p, q) and its mirror (q, p) then share one complex transform.
"""

from numba import njit

from brpa_mpi.arrays import Array


@njit(cache=True, fastmath=True)
def fill_products(g: Array, first: Array, second: Array, out: Array) -> None:
    """out = W_p * O_q + i O_p * W_q."""
    for row in range(len(first)):
        p, q, z = g[first[row]], g[second[row]], out[row]
        for x in range(len(p) // 2):
            z[2 * x] = p[2 * x] * q[2 * x + 1]
            z[2 * x + 1] = p[2 * x + 1] * q[2 * x]


@njit(cache=True, fastmath=True)
def add_potentials(
    g: Array, first: Array, second: Array, core: Array, potentials: Array, f: Array
) -> None:
    """F1_p += W_q * P and F2_q += O_p * P for P = K_pq V (W_p * O_q), and for the mirror."""
    for row in range(len(first)):
        p, q, z, k = g[first[row]], g[second[row]], potentials[row], core[row]
        f_p, f_q = f[first[row]], f[second[row]]
        for x in range(len(p)):
            f_p[x] += k * z[x] * q[x]
        for x in range(len(p) // 2):
            f_q[2 * x] += k * z[2 * x + 1] * p[2 * x]
            f_q[2 * x + 1] += k * z[2 * x] * p[2 * x + 1]
