"""The exchange-correlation energy and potential, with the grid divided among the ranks.

E = sum_g w_g rho(g) e(g), and V[m, n] is its derivative by the density matrix. PySCF gives the
points g, the basis functions on them and the functional; the sums are matrix products here.
"""

from typing import Any

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array, blocks
from brpa_mpi.molecules.fitted_jk import density_factors
from brpa_mpi.parallel.team import Team

_CHUNK_POINTS = 896  # a multiple of PySCF's own blocks, and a few MB of values
# Of the integrals' share of tol. A basis function below this on a whole chunk is left out.
_NEGLIGIBLE_VALUE = 5e-3
_WORTH_SELECTING = 0.85  # with more of the functions left, the copy costs more than it saves


class XcGrid:
    """Made and called collectively. Up to `memory` bytes of function values are kept for reuse."""

    def __init__(self, mf: Any, grids: Any, tol: float, memory: float, team: Team) -> None:
        self._mol, self._xc, self._numint, self._team = mf.mol, mf.xc, mf._numint, team
        self._kind = mf._numint._xc_type(mf.xc)
        self._cutoff, self._room = _NEGLIGIBLE_VALUE * budget.INTEGRALS.allowed(tol), memory
        self._points, self._weights = _own_points(mf.mol, grids, team)
        self._kept: dict[int, tuple[Array, Array]] = {}

    def __call__(self, densities: Array) -> tuple[Array, float, Array]:
        """Electrons, E and V, for the total density alone or for the density of each spin."""
        from pyscf.lib import takebak_2d

        factors = [density_factors(density) for density in densities]
        totals, matrices = np.zeros(len(densities) + 1), np.zeros(densities.shape)
        polarised = len(densities) == 2
        for chunk in blocks(len(self._weights), _CHUNK_POINTS):
            (active, values), weights = self._values(chunk), self._weights[chunk]
            rho = np.array([self._density(rows[:, active], x, values) for rows, x in factors])
            energy, slopes = self._numint.eval_xc_eff(
                self._xc, rho if polarised else rho[0], xctype=self._kind, spin=int(polarised)
            )[:2]
            charges = rho[:, 0] * weights
            totals += [*charges.sum(axis=1), charges.sum(axis=0) @ energy]
            for matrix, slope in zip(matrices, slopes.reshape(rho.shape), strict=True):
                takebak_2d(matrix, self._half_potential(slope * weights, values), active, active)
        totals = self._team.sum(totals)
        return totals[:-1], float(totals[-1]), self._team.sum(matrices + matrices.mT)

    def _values(self, chunk: slice) -> tuple[Array, Array]:
        """The functions that reach these points, and [value and gradient, function, point]."""
        from pyscf.dft.gen_grid import make_mask

        if chunk.start in self._kept:
            return self._kept[chunk.start]
        mol, points = self._mol, self._points[chunk]
        mask = make_mask(mol, points, cutoff=self._cutoff)
        values = self._numint.eval_ao(mol, points, deriv=int(self._kind != "LDA"), non0tab=mask)
        values = np.array(values, ndmin=3, copy=None).mT
        active = np.flatnonzero(np.repeat(mask.any(axis=0), np.diff(mol.ao_loc)))
        if len(active) < _WORTH_SELECTING * mol.nao:
            values = values.take(active, axis=1)
        else:
            active = np.arange(mol.nao)
        if values.nbytes <= self._room:
            self._room -= values.nbytes
            self._kept[chunk.start] = active, values
        return active, values

    def _density(self, rows: Array, signs: Array, values: Array) -> Array:
        """rho, its gradient and tau = 1/2 sum_i |grad psi_i|^2, as far as they are needed."""
        orbitals = rows @ values
        rho = np.einsum("ig,xig->xg", signs[:, None] * orbitals[0], orbitals)
        rho[1:] *= 2
        if self._kind == "MGGA":
            return np.vstack([rho, signs @ (orbitals[1:] ** 2).sum(axis=0) / 2])
        return rho

    def _half_potential(self, slopes: Array, values: Array) -> Array:
        """A matrix that gives V with its transpose. `slopes` are dE by the parts of `_density`."""
        slopes[0] /= 2
        half = values[0] @ np.einsum("xg,xmg->mg", slopes[:4], values).T
        if self._kind == "MGGA":
            half += ((values[1:] * slopes[4] / 4) @ values[1:].mT).sum(axis=0)
        return half


def _own_points(mol: Any, grids: Any, team: Team) -> tuple[Array, Array]:
    """This rank's points, sorted into boxes, and their weights.

    A rank takes an even share of every atom's grid, so the cubic cost of the weights is split too.
    """
    from pyscf.dft.gen_grid import arg_group_grids

    share = slice(team.rank, None, team.size)
    if team.broadcast(grids.coords is not None):  # built already, or the user's own
        points, weights = (x[share] for x in team.broadcast((grids.coords, grids.weights)))
    else:
        atomic = {symbol: (x[share], w[share]) for symbol, (x, w) in _atomic_grids(grids).items()}
        points, weights = grids.get_partition(
            mol, atomic, grids.radii_adjust, grids.atomic_radii, grids.becke_scheme
        )
    order = arg_group_grids(mol, points)
    return points[order], weights[order]


def _atomic_grids(grids: Any) -> dict[str, tuple[Array, Array]]:
    settings = grids.atom_grid, grids.radi_method, grids.level, grids.prune
    return dict(grids.gen_atomic_grids(grids.mol, *settings))


def point_count(grids: Any) -> int:
    """Without building the grid."""
    if grids.coords is not None:
        return len(grids.coords)
    atomic, mol = _atomic_grids(grids), grids.mol
    return sum(len(atomic[mol.atom_symbol(atom)][1]) for atom in range(mol.natm))
