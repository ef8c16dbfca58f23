"""The inner loops of the cubic exchange, compiled: one application of V for each pair (p, q).

Each lane is one point p, and `mine[x]` holds their (W_p, O_p). The points q come one by one, from
`g[q, x]` = (W_q, O_q), with `core[column, lane]` = K_pq. A pair and its mirror (q, p) are the real
and the imaginary part of z = W_p * O_q + i O_p * W_q.
"""

from brpa_mpi.arrays import Array
from brpa_mpi.simd.compiler import cached_by_operator
from brpa_mpi.simd.operators import Operator, apply, cross_energy
from brpa_mpi.simd.vectors import load, load_row, store, totals, zero


@cached_by_operator
def pair_energies(v: Operator, mine: Array, g: Array, points: Array, core: Array) -> float:
    """sum_pq K_pq (W_p * O_q) V (O_p * W_q)."""
    energy = 0.0
    for column, q in enumerate(points):
        energy += totals(cross_energy(v, mine, g[q]) * load_row(core, column), zero(core))[0]
    return energy


@cached_by_operator
def add_potentials(
    v: Operator, mine: Array, g: Array, points: Array, core: Array, my_f: Array, f: Array
) -> None:
    """F1_p += W_q * P and F2_q += O_p * P for P = K_pq V (W_p * O_q), and the same for the mirror.

    `my_f` and `f` hold (F1, F2), laid out as `mine` and `g`.
    """
    for column, q in enumerate(points):
        apply(v, mine, g[q])
        k = load_row(core, column)
        for x, point in enumerate(v.places):
            straight, mirror = load(v.result, point)
            straight, mirror = straight * k, mirror * k
            f1, f2 = load(my_f, x)
            store(my_f, x, f1 + straight * g[q, x, 0], f2 + mirror * g[q, x, 1])
            w, o = load(mine, x)
            to_f1, to_f2 = totals(mirror * w, straight * o)
            f[q, x, 0] += to_f1
            f[q, x, 1] += to_f2
