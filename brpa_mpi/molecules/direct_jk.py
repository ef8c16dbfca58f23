"""Exact Coulomb and exchange matrices, from integrals that are computed anew for each density.

J[i, j] = sum_kl (ij|kl) D[l, k] and K[i, l] = sum_jk (ij|kl) D[j, k]. The shells are cut into
groups, and the ranks share the blocks (IJ|KL) with I >= J, K >= L and IJ >= KL. The other blocks
are their mirror images.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.parallel.runtime import Runtime

Shells: TypeAlias = tuple[int, int]  # the first, and the one after the last

FLOPS_PER_INTEGRAL = 1800.0  # libcint's time for one (ij|kl) and its six uses, in DGEMM flops
# Of the integrals' share of tol. An integral is skipped if Schwarz's bound times the density that
# it meets is below this.
_NEGLIGIBLE_TERM = 5e-4
_GROUP_FUNCTIONS, _MOST_GROUPS = 32, 32
# For each symmetry within a block: PySCF's contractions for J and for K, with the weights that
# count every image of the block once, after the transposes have been added.
_COULOMB = {"s1": 2.0, "s2ij": 1.0, "s2kl": 1.0, "s4": 0.5, "s8": 0.25}
_EXCHANGE = {
    "s1": {"jk->il": 1.0, "li->kj": 1.0, "jl->ik": 1.0, "ik->jl": 1.0},
    "s2ij": {"jk->il": 1.0, "li->kj": 1.0},
    "s2kl": {"jk->il": 1.0, "li->kj": 1.0},
    "s4": {"jk->il": 1.0},
    "s8": {"jk->il": 0.5},
}


class DirectJK:
    """Called collectively. It works on the change of the density, where that screens better."""

    def __init__(self, mol: Any, omega: float | None, tol: float, runtime: Runtime) -> None:
        from pyscf import scf

        self._mol, self._runtime = mol.copy(), runtime
        if omega:
            self._mol.omega = omega
        negligible = _NEGLIGIBLE_TERM * budget.INTEGRALS.allowed(tol)
        helper = scf.hf.RHF(self._mol).set(direct_scf_tol=negligible, verbose=0)
        self._screening = helper.init_direct_scf()
        self._offsets, ranks = mol.ao_loc, runtime.team.size
        count = min(math.ceil(mol.nao / _GROUP_FUNCTIONS), _MOST_GROUPS)
        count = max(count, round(4 * math.sqrt(ranks - 1)))  # about eight tasks for each rank
        edges = np.unique(np.searchsorted(self._offsets, np.linspace(0, mol.nao, count + 1)))
        groups = list(pairwise(edges.tolist()))
        self._tasks = [(i, j) for n, i in enumerate(groups) for j in groups[: n + 1]][::-1]
        self._last: dict[tuple[int, bool], tuple[Array, Array]] = {}

    def __call__(self, densities: Array, with_k: bool) -> Array:
        """[J, K] for each symmetric density."""
        before, known = self._last.get((len(densities), with_k), (0.0, 0.0))
        if np.abs(densities - before).max() >= np.abs(densities).max():
            before, known = 0.0, 0.0
        matrices = known + self._build(densities - before, with_k)
        self._last = {(len(densities), with_k): (densities.copy(), matrices.copy())}
        return matrices

    def _build(self, densities: Array, with_k: bool) -> Array:
        mol, matrices = self._mol, np.zeros((2, *densities.shape))
        self._screening.set_dm(densities, mol._atm, mol._bas, mol._env)
        self._screening.prescreen = "CVHFnrs8_prescreen" if with_k else "CVHFnrs8_vj_prescreen"

        def work(task: int) -> None:
            for block in _blocks(*self._tasks[task]):
                self._add_block(block, densities, with_k, matrices)

        self._runtime.for_each("exact J and K", len(self._tasks), work)
        return self._runtime.team.sum(matrices + matrices.mT)

    def _add_block(
        self, block: tuple[Shells, ...], densities: Array, with_k: bool, matrices: Array
    ) -> None:
        from pyscf.scf._vhf import nr_direct_drv

        bra, ket = block[:2], block[2:]
        symmetry = [["s1", "s2kl"], ["s2ij", "s4"]][bra[0] == bra[1]][ket[0] == ket[1]]
        symmetry = "s8" if symmetry == "s4" and bra == ket else symmetry
        # A block that is its own image under ij <-> kl must not count twice.
        scale = 0.5 if symmetry == "s1" and bra == ket else 1.0
        terms = [(0, "ji->kl", _COULOMB[symmetry]), (0, "lk->ij", _COULOMB[symmetry])]
        terms += [(1, *term) for term in _EXCHANGE[symmetry].items()] * with_k
        span = {x: slice(*self._offsets[list(ends)]) for x, ends in zip("ijkl", block, strict=True)}
        uses = [(spin, *term) for spin in range(len(densities)) for term in terms]
        mol = self._mol
        parts = nr_direct_drv(
            mol._add_suffix("int2e"),
            symmetry,
            [script.replace("->", "->s1") for _, _, script, _ in uses],
            [densities[spin, span[script[0]], span[script[1]]] for spin, _, script, _ in uses],
            1,
            mol._atm,
            mol._bas,
            mol._env,
            self._screening._this,
            self._screening._cintopt,
            [end for shells in block for end in shells],
            optimize_sr=False,
        )
        for (spin, kind, script, weight), part in zip(uses, parts, strict=True):
            matrices[kind, spin, span[script[-2]], span[script[-1]]] += scale * weight * part[0]


def _blocks(i: Shells, j: Shells) -> Iterator[tuple[Shells, ...]]:
    """All pairs of groups KL up to IJ, joined into at most three blocks."""
    if i[0]:
        yield i, j, (0, i[0]), (0, i[0])
    if j[0]:
        yield i, j, i, (0, j[0])
    yield i, j, i, j
