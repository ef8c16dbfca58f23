"""The J and K of a mean-field object on all ranks: which way they are built, and at what cost."""

from functools import cached_property
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.molecules import direct_jk
from brpa_mpi.molecules.fitted_jk import fitted_jk, fitted_jk_flops
from brpa_mpi.molecules.fitted_pairs import FittedPairs, fitted_pairs_bytes, fitted_pairs_flops
from brpa_mpi.molecules.fitting_sets import auxiliary_molecule
from brpa_mpi.molecules.mean_field import integral_kind
from brpa_mpi.molecules.three_index import Pairs
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team

# What a typical run takes, for the estimates and for the choice between storing and recomputing.
SCF_CYCLES, EXACT_BUILDS, BRUECKNER_BUILDS = 16, 2, 7
_STORED_SPEED_UP = 10.0  # of a build from stored integrals, over one that computes them


class CoulombExchange:
    """Made collectively, and quickly: integrals are computed when they are first needed.

    `kind` is "exact", "fitted", or "own" where only mf.get_jk on rank 0 knows the interaction.
    mf.max_memory bounds what each rank holds merely to save time. With `self_consistent`, the
    cycles of a correlated method will ask for more matrices after the SCF.
    """

    def __init__(self, mf: Any, tol: float, self_consistent: bool, team: Team) -> None:
        self.mf, self.tol, self._self_consistent = mf, tol, self_consistent
        self.kind, self._auxbasis, self._spare = team.on_root(
            lambda: (*integral_kind(mf), 1e6 * mf.max_memory)
        )
        self._is_stored = team.broadcast(mf._eri is not None)
        self._fits: dict[float | None, FittedPairs] = {}
        self._direct: dict[float | None, direct_jk.DirectJK] = {}

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.mf.mol, self.tol)

    @cached_property
    def fitting_set(self) -> tuple[Any, str]:
        """The JK functions and their name: those of a fitted mf, or the basis's own."""
        return auxiliary_molecule(self.mf.mol, self._auxbasis, correlation=False)

    def accurate(
        self, runtime: Runtime, densities: Array, with_k: bool = True, omega: float | None = None
    ) -> Array:
        """[J, K] as mf defines them, for each symmetric density in the AO basis. Collective."""
        team = runtime.team
        if self.kind == "fitted":
            return self.fitted(team, densities, with_k, omega)
        if self.kind == "own" or (not omega and self._stores(team.size)):
            return team.on_root(lambda: self._on_one_rank(densities, with_k, omega))
        if omega not in self._direct:
            self._direct[omega] = direct_jk.DirectJK(self.mf.mol, omega, self.tol, runtime)
        return self._direct[omega](densities, with_k)

    def fitted(
        self, team: Team, densities: Array, with_k: bool, omega: float | None, single: bool = False
    ) -> Array:
        """[J, K] in the fitting set. Collective."""
        if omega not in self._fits:
            self._fits[omega] = FittedPairs(self.pairs, self.fitting_set[0], omega, team)
        return fitted_jk(self._fits[omega], densities, with_k, single)

    def _on_one_rank(self, densities: Array, with_k: bool, omega: float | None) -> Array:
        mf = self.mf
        if self.kind == "exact" and mf._eri is None:
            mf._eri = mf.mol.intor("int2e", aosym="s8")
        if with_k and not omega:  # a user's get_jk may take no further arguments
            return np.array(mf.get_jk(mf.mol, densities))
        coulomb, exchange = mf.get_jk(mf.mol, densities, with_k=with_k, omega=omega)
        return np.array([coulomb, exchange if with_k else 0 * coulomb])

    def yield_to_memory(self, ranks: int) -> None:
        """Leave a fit that exceeds mf.max_memory to PySCF, which reads it from disk in batches."""
        if self.kind == "fitted" and self.fit_bytes(ranks) > self._spare:
            self.kind = "own"

    def release(self) -> None:
        """Free the integrals, except those that a self-consistent method still needs."""
        needed = self._self_consistent and self.kind == "fitted"
        self._fits = {omega: fit for omega, fit in self._fits.items() if needed and not omega}
        if not (self._self_consistent or self._is_stored):
            self.mf._eri = None

    @property
    def _exact_builds(self) -> int:
        return EXACT_BUILDS + BRUECKNER_BUILDS * self._self_consistent

    def _stores(self, ranks: int) -> bool:
        """Whether rank 0 keeps all exact integrals, which beats recomputing them on few ranks."""
        pays = 1 + self._exact_builds / _STORED_SPEED_UP < self._exact_builds / ranks
        return self.kind == "exact" and (
            self._is_stored or (pays and self.mf.mol.nao**4 < self._spare)
        )

    def stored_bytes(self, ranks: int) -> float:
        """On rank 0: N^4 / 8 doubles."""
        return float(self.mf.mol.nao**4 * self._stores(ranks))

    @property
    def _fit_count(self) -> int:
        """A range-separated functional fits a second interaction."""
        return 1 + bool(hasattr(self.mf, "xc") and self.mf._numint.rsh_coeff(self.mf.xc)[0])

    def fit_bytes(self, ranks: int) -> float:
        """On each rank. It is 0 if there is no fit, or if an optional one has no room."""
        if self.kind == "own":
            return 0.0
        shape = self.fitting_set[0].nao, max(self.mf.mol.nelec)
        needed = self._fit_count * fitted_pairs_bytes(self.pairs, *shape, ranks)
        return needed if self.kind == "fitted" or needed < self._spare else 0.0

    def spare_bytes(self, ranks: int) -> float:
        """What the fit leaves of mf.max_memory."""
        return max(self._spare - self.fit_bytes(ranks), 0.0)

    def flops(self, ranks: int) -> float:
        """The time of all builds in a run on so many ranks, in DGEMM flops of one core."""
        time, builds = 0.0, self._exact_builds
        if self.fit_bytes(ranks):
            mf = self.mf
            pure = hasattr(mf, "xc") and not mf._numint.is_hybrid_xc(mf.xc)
            occupied = 0 if pure else sum(set(mf.mol.nelec))
            cycles = SCF_CYCLES + (builds - EXACT_BUILDS) * (self.kind == "fitted")
            shape = self.pairs, self.fitting_set[0].nao
            time = (fitted_pairs_flops(*shape) + cycles * fitted_jk_flops(*shape, occupied)) / ranks
        else:
            builds += SCF_CYCLES - EXACT_BUILDS
        if self.kind != "fitted":
            passes = 1 + builds / _STORED_SPEED_UP if self._stores(ranks) else builds / ranks
            time += passes * direct_jk.FLOPS_PER_INTEGRAL * self.pairs.count**2 / 2
        return self._fit_count * time
