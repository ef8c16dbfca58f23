"""The integrals (mn|P) between pairs of basis functions and fitting functions.

The product of two distant Gaussians vanishes, so a large molecule has only O(N) pairs that matter.
Arrays hold those alone, as [pair, P].
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from brpa_mpi import budget
from brpa_mpi.arrays import Array

# Of the integrals' share of tol, and on the overlap of the most diffuse primitives. Where the basis
# is nearly dependent, orbitals have large coefficients that magnify what is left out. So this
# falls in proportion to the overlap matrix's lowest eigenvalue, over the range that follows.
_NEGLIGIBLE_OVERLAP = 5.0
_NEARLY_DEPENDENT, _INDEPENDENT = 1e-5, 1e-2
# A fitting function is dropped if the others leave less than this of its self-repulsion.
_DEPENDENT_BELOW = 1e-10
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fall most evenly on a circle
FLOPS_PER_INTEGRAL = 3000.0  # libcint's time for one (mn|P), in DGEMM flops


class Run(NamedTuple):
    """The pairs of one shell with the consecutive shells first <= j < last, and their places."""

    shell: int
    first: int
    last: int
    places: slice


class Pairs:
    """The pairs of basis functions that matter. Two shells are listed once, in one order."""

    def __init__(self, mol: Any, tol: float) -> None:
        self.mol, self._offsets = mol, mol.ao_loc
        lowest = np.linalg.eigvalsh(mol.intor_symmetric("int1e_ovlp")).min(initial=_INDEPENDENT)
        margin = max(lowest, _NEARLY_DEPENDENT) / _INDEPENDENT
        negligible = _NEGLIGIBLE_OVERLAP * margin * budget.INTEGRALS.allowed(tol)
        close = mol.get_overlap_cond() < -np.log(negligible)
        self._close = np.tril(close | close.T)
        widths = np.diff(self._offsets).astype(float)
        self.count = int(widths @ self._close @ widths)

    @cached_property
    def runs(self) -> list[Run]:
        """In an order that mixes cheap and costly ones evenly, so that any stretch is typical."""
        from pyscf.gto import NPRIM_OF

        shells, edges = np.nonzero(np.diff(self._close, prepend=False, append=False))
        shell, first, last = shells[::2], edges[::2], edges[1::2]
        counts = np.diff(self._offsets)[shell] * (self._offsets[last] - self._offsets[first])
        by_cost = np.lexsort([counts, self.mol._bas[shell, NPRIM_OF]])
        order = by_cost[np.argsort(np.arange(len(shell)) * _GOLDEN_RATIO % 1)]
        shell, first, last, counts = shell[order], first[order], last[order], counts[order]
        places = [slice(*ends) for ends in pairwise([0, *np.cumsum(counts).tolist()])]
        return list(map(Run, shell.tolist(), first.tolist(), last.tolist(), places))

    @cached_property
    def index(self) -> Array:
        """The place of the pair [m, n], or `count` if it is left out."""
        index, offsets = np.full((self.mol.nao,) * 2, self.count), self._offsets
        for shell, first, last, places in self.runs:
            own, others = slice(*offsets[shell : shell + 2]), slice(offsets[first], offsets[last])
            block = np.arange(places.start, places.stop).reshape(others.stop - others.start, -1)
            index[others, own], index[own, others] = block, block.T
        return np.minimum(index, index.T)

    @cached_property
    def _neighbours(self) -> list[tuple[slice, Array, Array]]:
        """For each shell: its functions, those that they pair with, and the pairs' places."""
        found = []
        for start, stop in pairwise(self._offsets):
            others = np.flatnonzero(self.index[start] < self.count)
            found.append((slice(start, stop), others, self.index[start:stop, others].copy()))
        return found

    def fold(self, matrix: Array) -> Array:
        """d[pair], such that the sum of d X over the pairs is that of matrix * X over m and n."""
        return np.bincount(self.index.ravel(), matrix.ravel(), self.count + 1)[:-1]

    def unfold(self, values: Array) -> Array:
        """The symmetric matrix with these values on its pairs."""
        return np.append(values, 0.0)[self.index]

    def half_transform(self, integrals: Array, coeff: Array) -> Array:
        """X[m, i, P] = sum_n integrals[mn, P] coeff[n, i], in the precision of `coeff`."""
        half = np.empty((len(coeff), coeff.shape[1], integrals.shape[1]), coeff.dtype)
        for own, others, places in self._neighbours:
            gathered = integrals.take(places, axis=0).astype(coeff.dtype, copy=False)
            np.matmul(coeff[others].T, gathered, out=half[own])
        return half


class ThreeIndexIntegrals:
    """libcint's (mn|P). With `omega`, they are those of PySCF's range-separated interaction."""

    def __init__(self, pairs: Pairs, auxmol: Any, omega: float | None = None) -> None:
        from pyscf import gto

        mol, self._auxmol = pairs.mol, auxmol
        self._name, self._basis_shells = mol._add_suffix("int3c2e"), mol.nbas
        self._joined = gto.conc_env(
            mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env
        )
        if omega:
            self._joined[2][gto.PTR_RANGE_OMEGA] = omega
        self._offsets = gto.moleintor.make_loc(self._joined[1], self._name)
        self._screening = gto.moleintor.make_cintopt(*self._joined, self._name)

    def compute(self, runs: Sequence[Run], first: int, last: int) -> Array:
        """[P, pair] for consecutive `runs`, and for the fitting shells first <= k < last."""
        from pyscf.gto.moleintor import getints3c

        first, last = first + self._basis_shells, last + self._basis_shells
        start, stop = (runs[0].places.start, runs[-1].places.stop) if runs else (0, 0)
        integrals = np.empty((self._offsets[last] - self._offsets[first], stop - start))
        for run in runs:
            shells = run.shell, run.shell + 1, run.first, run.last, first, last
            block = getints3c(
                self._name, *self._joined, shells, ao_loc=self._offsets, cintopt=self._screening
            )
            columns = slice(run.places.start - start, run.places.stop - start)
            integrals[:, columns] = block.T.reshape(len(integrals), -1)
        return integrals

    def whitening(self) -> tuple[Array, Array]:
        """The independent fitting functions, and a triangular X with X X^T = (P|Q)^-1 on them."""
        from pyscf import gto

        with self._auxmol.with_range_coulomb(self._joined[2][gto.PTR_RANGE_OMEGA]):
            metric = self._auxmol.intor("int2c2e", hermi=1)
        factor, pivots, rank, _ = dpstrf(metric, tol=_DEPENDENT_BELOW)
        return pivots[:rank] - 1, np.triu(dtrtri(factor[:rank, :rank])[0])
