"""Two copies of a mean-field object whose potentials are built by all ranks.

The *accurate* one has the user's integrals and grid. The *quick* one fits J and K and takes a
coarse grid. PySCF's get_veff still combines the parts, so every kind of functional works.
"""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.molecules.coulomb_exchange import EXACT_BUILDS, SCF_CYCLES, CoulombExchange
from brpa_mpi.molecules.crew import Crew
from brpa_mpi.molecules.xc_grid import XcGrid, point_count
from brpa_mpi.parallel.runtime import Runtime

_COARSE_LEVEL = 1  # of PySCF's grids: a third of the default's points
_FLOPS_PER_VALUE = 300.0  # the time to evaluate and use one basis function at one point
_COMPONENTS = 4  # a value and its gradient


class Potentials:
    """Made collectively. `accurate` and `quick` are for rank 0, while it leads the `crew`."""

    def __init__(self, integrals: CoulombExchange, runtime: Runtime, crew: Crew) -> None:
        mf, team = integrals.mf, runtime.team
        self.single = False  # whether the quick K may take single precision
        self.accurate = _with_matrices(mf, crew.enlist(partial(integrals.accurate, runtime)))
        self.quick = self.accurate.copy()
        has_fit = bool(integrals.fit_bytes(team.size))
        if has_fit:
            fitted = crew.enlist(partial(integrals.fitted, team))
            self.quick = _with_matrices(mf, lambda *arguments: fitted(*arguments, self.single))
        self.differ = has_fit and integrals.kind != "fitted"
        if not _has_grid(mf):
            return
        coarse, room = _coarse(mf.grids), integrals.spare_bytes(team.size)
        self.quick.grids, self.quick.nlcgrids = coarse, _coarse(mf.nlcgrids)
        self.differ = True
        for own, memory in ((self.accurate, 0.0), (self.quick, room)):
            grid = XcGrid(mf, own.grids, integrals.tol, memory, team)
            _integrate_with(own, crew.enlist(grid))


def _with_matrices(mf: Any, build: Callable[[Array, bool, float | None], Array]) -> Any:
    """A copy of `mf` whose get_jk asks `build`, always with the whole density."""

    def get_jk(
        mol: Any = None,
        dm: Any = None,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> tuple[Array, ...]:
        if hermi != 1:
            return tuple(mf.get_jk(mol, dm, hermi, with_j, with_k, omega))
        densities = np.asarray(dm).reshape(-1, *np.shape(dm)[-2:])
        return tuple(build(densities, with_k, omega or None).reshape(2, *np.shape(dm)))

    own = mf.copy()
    own.get_jk, own.direct_scf = get_jk, False
    own.get_hcore, own.get_ovlp = _once(mf.get_hcore), _once(mf.get_ovlp)
    return own


def _once(method: Callable[[], Array]) -> Callable[..., Array]:
    value = cache(method)
    return lambda *_: value()


def _integrate_with(mf: Any, grid: Callable[[Array], tuple[Array, float, Array]]) -> None:
    def integrate(_mol: Any, _grids: Any, _xc: str, dm: Any, **_: Any) -> tuple[Any, float, Array]:
        electrons, energy, matrices = grid(np.array(dm, ndmin=3))
        return electrons.squeeze(), energy, matrices.reshape(np.shape(dm))

    mf._numint = copy.copy(mf._numint)
    mf._numint.nr_rks = mf._numint.nr_uks = integrate
    mf.initialize_grids = lambda *_: None  # PySCF builds its own when a rarer step needs one


def _has_grid(mf: Any) -> bool:
    return hasattr(mf, "xc") and mf._numint._xc_type(mf.xc) != "HF"


def _coarse(grids: Any) -> Any:
    coarse = copy.copy(grids)
    coarse.level, coarse.atom_grid = min(grids.level, _COARSE_LEVEL), {}
    return coarse


def _functions_at_a_point(integrals: CoulombExchange) -> float:
    """About as many as overlap with one function."""
    size = integrals.mf.mol.nao
    return float(min(size, 2 * integrals.pairs.count / size))


def grid_bytes(integrals: CoulombExchange, ranks: int) -> float:
    """On each rank: the values that are kept on the coarse grid."""
    if not _has_grid(integrals.mf):
        return 0.0
    values = point_count(_coarse(integrals.mf.grids)) * _functions_at_a_point(integrals)
    return min(8.0 * _COMPONENTS * values / ranks, integrals.spare_bytes(ranks))


def grid_flops(integrals: CoulombExchange, ranks: int) -> float:
    """The time of all sums over the grids on so many ranks, in DGEMM flops of one core."""
    mf = integrals.mf
    if not _has_grid(mf):
        return 0.0
    fine, coarse = (1 + EXACT_BUILDS) * point_count(mf.grids), point_count(_coarse(mf.grids))
    functions = _functions_at_a_point(integrals)
    products = 2.5 * (functions + _COMPONENTS * max(mf.mol.nelec)) * len(set(mf.mol.nelec))
    evaluating = (fine + coarse) * _COMPONENTS * _FLOPS_PER_VALUE
    return functions * (evaluating + (fine + SCF_CYCLES * coarse) * products) / ranks
