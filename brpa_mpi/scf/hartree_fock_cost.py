"""What Hartree-Fock costs, for the plan.

The counts are those of a disordered insulator. A symmetric ring takes less, and a system whose
DIIS stalls may take several times more.
"""

from typing import NamedTuple

from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.scf.hartree_fock import SPLIT_FROM
from brpa_mpi.scf.mixing import history_depth
from brpa_mpi.scf.stability import lanczos_depth


class _Counts(NamedTuple):
    cycles: int  # of DIIS and the guess, each with a whole diagonalisation
    steps: int  # of Newton's method
    canonical_steps: int  # those that diagonalise f_oo and f_vv
    products: int  # with the Hessian


_DIIS = _Counts(20, 0, 0, 0)
_NEWTON = _Counts(2, 4, 1, 30)
_SEARCH = _Counts(1, 12, 15, 200)  # a second start, and the stability analysis of both
# For one cycle, step, canonical step and product of one spin: DGEMM flops over N^3, and the
# N x N matrices in double precision that the ranks gather.
_FLOPS = (3.0, 12.0, 4.0, 2.3)
_GATHERED = (1.0, 3.6, 2.5, 0.9)
_WHOLE_MATRICES, _PARTS = 5.0, 11.0  # held at once, besides DIIS's history or the Lanczos vectors


class HartreeFockCost(NamedTuple):
    """`work` leaves out the diagonalisations, and Fock matrices unless they are a grid's."""

    work: Cost
    diagonalisations: list[tuple[int, int]]  # the size, and how often for each spin
    fock_matrices: int
    gathered_bytes: float  # that a node receives, if there are many


def hartree_fock_cost(work: Workload, searches: bool) -> HartreeFockCost:
    """`searches` if it looks for a lower solution, with a broken symmetry."""
    size, spins = work.hamiltonian.size, work.spins
    is_split = size >= SPLIT_FROM
    is_large_grid = is_split and work.on_grid
    stages = [_NEWTON if is_large_grid else _DIIS] + [_SEARCH] * searches
    counts = _Counts(*map(sum, zip(*stages, strict=True)))

    def total(each: tuple[float, ...]) -> float:
        return spins * sum(count * x for count, x in zip(counts, each, strict=True))

    matrix, filled = 8.0 * spins * size**2, work.hamiltonian.nelec[:spins]
    dimension = sum(count * (size - count) for count in filled)
    vectors = min(lanczos_depth(dimension), counts.products) * dimension * (8 - 4 * is_large_grid)
    history = 2 * matrix * min(history_depth(spins * size**2), counts.cycles)
    flops, parts = total(_FLOPS) * size**3, _PARTS * matrix + max(history, vectors)
    cost = Cost(parallel=flops, split_bytes=parts) if is_split else Cost(0.0, flops, parts)
    blocks = [(x, counts.canonical_steps) for x in (filled[0], size - filled[0])]
    return HartreeFockCost(
        cost + Cost(shared_bytes=_WHOLE_MATRICES * matrix, items=size),
        [(size, counts.cycles), *blocks],
        counts.cycles + counts.steps + counts.products,
        8.0 * total(_GATHERED) * size**2,
    )
