"""The flops and bytes of the local exchange, counted for virtual spaces of a typical size."""

from brpa_mpi.correlation.exchange.local.localisation import POTENTIALS
from brpa_mpi.correlation.exchange.local.spaces import ORBITALS_PER_BATCH
from brpa_mpi.correlation.pairs.explicit import vertex_bytes
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.parallel.divided import copied_and_divided

# An orbital keeps so many vectors, for each of `Workload.digits` and each virtual orbital that
# there is for an occupied one. This and the next three are counts for alkanes. Water needs fewer.
_RANK = 2.4
# In units of that rank: the rows of all an orbital's factors, and the rows that are screened.
_ROWS, _SCREENED_ROWS = 3.6, 4.5
# The products of all an orbital's pairs cost as much as so many with the whole rank.
_FULL_PRODUCTS = 12.0
_TERMS_PER_DIGIT = 0.45  # of the denominator
_LOCALISING_STEPS = 40
_SLOWDOWN = 2.0  # of GEMM on these narrow matrices, with the copies around it


def exchange_cost(work: Workload, single: bool) -> Cost:
    """Of one pass, in `single` precision or not. The integrals exist already."""
    n, terms, itemsize = work.size, _TERMS_PER_DIGIT * work.digits, 4 if single else 8
    flop, time, serial, held, scratch = _SLOWDOWN * itemsize / 8, 0.0, 0.0, 0.0, 0.0
    for occupied, virtual in work.counts:
        rank = min(virtual, _RANK * work.digits * virtual / occupied)
        rotation = 2 * (terms + 1) * (occupied + rank) * virtual * n  # and the projection
        basis = 2.5 * virtual**2 * n + 40 * virtual * rank**2  # in double precision
        screening = 2 * work.screened * _SCREENED_ROWS * rank * n**2
        products = 2 * min(_FULL_PRODUCTS, occupied) * rank**2 * n
        overlaps = occupied * rank**2 * virtual
        time += occupied * (flop * (rotation + screening + products + overlaps) + basis)
        time += 0.15 * MILLISECOND * occupied**2 + 2 * MILLISECOND * occupied
        serial += _LOCALISING_STEPS * POTENTIALS * occupied**2 * (4 * occupied + 300)
        held += itemsize * occupied * rank * (_ROWS * n + virtual)
        batch = min(ORBITALS_PER_BATCH, occupied) * (terms + 1)
        scratch = max(scratch, (itemsize * batch + 32) * virtual * n)
    matrices = itemsize * 3 * terms * n**2 * work.screened
    arrays = vertex_bytes(work, 8, 4) + Cost(0, 0, *copied_and_divided(held))
    batches = sum(occupied for occupied, _ in work.counts) / ORBITALS_PER_BATCH
    split = held + matrices + 2 * work.stack_bytes * work.screened
    return arrays + Cost(time, serial, matrices, split, scratch, max(batches, 1))
