"""PySCF's SCF on rank 0, with its potentials from all ranks and few accurate ones among them.

The cycles run on a model: the quick potential plus a fixed correction,

    V(D) = V_quick(D) + [V_accurate(D0) - V_quick(D0)].

The model is exact at D0, and errs only by how the correction changes with D. Renewing it at each
solution therefore gains about two digits, and the fixed point is the accurate solution.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.molecules.potentials import Potentials

_SINGLE_ABOVE = 1e-3  # the gradient that the rounding of single precision leaves undisturbed
_FIRST_GRADIENT = 1e-5  # for each root of an electron: below the error of the uncorrected model
_SAFETY = 5.0  # on the predicted error, since later steps lean towards the slowest direction
_SLOWEST_GAIN = 0.3  # a renewal that leaves more of the error shows a model not worth keeping
_MOST_SADDLES = 5


@dataclass(frozen=True)
class Thresholds:
    energy: float  # its last change
    gradient: float  # the norm of the Fock matrix between occupied and empty orbitals


class Solver:
    """For rank 0. `each_cycle` gets the local variables of PySCF's loop.

    The outcome is left on `mf`: its orbitals, levels, energy, and whether it has converged.
    """

    def __init__(
        self,
        potentials: Potentials,
        thresholds: Thresholds,
        each_cycle: Callable[[dict[str, Any]], None],
        log: logging.Logger,
    ) -> None:
        self._potentials, self._thresholds = potentials, thresholds
        self._each_cycle, self._log = each_cycle, log
        self._source = potentials.quick
        self._correction: Any = 0.0
        self._constant = 0.0  # makes the model's energy the accurate one at D0
        self._latest: tuple[Any, Any] = None, None  # a density, and the source's potential
        self._newest_fock: Any = None
        self.mf = potentials.quick.copy()
        self.mf.get_veff, self.mf.energy_elec = self._model_potential, self._model_energy
        self.mf.conv_check, self.mf.chkfile = False, None

    def _model_potential(self, mol: Any = None, dm: Any = None, *_: Any, **__: Any) -> Any:
        from pyscf.lib import tag_array

        plain = self._latest[1]
        if not np.array_equal(dm, self._latest[0]):
            plain = self._source.get_veff(self.mf.mol, dm)
            self._latest = None if self._potentials.single else dm, plain
        tags = getattr(plain, "__dict__", {})
        return tag_array(np.asarray(plain) + self._correction, **tags, plain=plain)

    def _model_energy(self, dm: Any, h1e: Any = None, vhf: Any = None) -> tuple[float, float]:
        potential = self._model_potential(dm=dm) if vhf is None else vhf
        total, two_electron = self._source.energy_elec(dm, h1e, potential.plain)
        shift = self._constant + np.sum(self._correction * np.asarray(dm))
        return total + shift, two_electron + shift

    def solve(self, density: Array | None, find_minimum: bool) -> None:
        """With `find_minimum`, an unrestricted solution follows its instabilities downhill."""
        from pyscf.scf.stability import uhf_internal

        mf, target = self.mf, self._thresholds.gradient
        rough = _FIRST_GRADIENT * math.sqrt(mf.mol.nelectron) * self._potentials.differ
        self._potentials.single = density is None
        self._converge_model(density, max(target, rough))
        self._refine()
        for _ in range(_MOST_SADDLES if find_minimum and _has_rotations(mf) else 0):
            accurate = self._potentials.accurate.set(mo_coeff=mf.mo_coeff, mo_occ=mf.mo_occ)
            orbitals, stable = uhf_internal(accurate, with_symmetry=False, return_status=True)
            if stable:
                break
            self._log.info("    a saddle point; following its unstable mode")
            mf.mo_coeff = self._second_order(accurate, orbitals).mo_coeff
            if not self._potentials.differ:
                self._converge_model(mf.make_rdm1(), target)
            self._refine()
        if mf.converged:  # PySCF's levels are those of an extrapolated, earlier Fock matrix
            mf.mo_energy, mf.mo_coeff = mf.canonicalize(mf.mo_coeff, mf.mo_occ, self._newest_fock)

    def _refine(self) -> None:
        """Renew the correction, until the next renewal would no longer matter.

        How far the last step in the density moved the correction tells how far this one does.
        """
        if not self._potentials.differ:
            return
        mf, target, last_step = self.mf, self._thresholds.gradient, None
        while True:
            density, drift = mf.make_rdm1(), self._renew_correction()
            self._converge_model(density, target)
            change = (mf.make_rdm1() - density) @ mf.get_ovlp()
            step = math.sqrt(abs(np.sum(change * change.mT)))
            gain = min(step / last_step, 1.0) if last_step else 1.0
            if self._source is self._potentials.accurate or (
                mf.converged and (step < target or (last_step and _SAFETY * gain * drift < target))
            ):
                return
            if not mf.converged or (last_step and gain > _SLOWEST_GAIN):
                self._log.info("    the quick potential is too rough here; going on without it")
                self._source, self._latest = self._potentials.accurate, (None, None)
            last_step = step

    def _renew_correction(self) -> float:
        """Make the model exact at the present density. Returns how far it was off.

        That is the larger of the errors in the gradient, and in an average level.
        """
        mf, accurate = self.mf, self._potentials.accurate
        density, core, overlap = mf.make_rdm1(), mf.get_hcore(), mf.get_ovlp()
        model = self._model_potential(dm=density)
        exact = model.plain if self._source is accurate else accurate.get_veff(mf.mol, density)
        self._correction = np.asarray(exact) - np.asarray(model.plain)
        self._constant += (
            accurate.energy_elec(density, core, exact)[0]
            - self._model_energy(density, core, model)[0]
        )
        old, new = (np.asarray(mf.get_fock(core, overlap, v, density)) for v in (model, exact))
        gradients = [mf.get_grad(mf.mo_coeff, mf.mo_occ, fock) for fock in (old, new)]
        coeff = np.asarray(mf.mo_coeff)
        levels = np.abs(np.sum(coeff * ((new - old) @ coeff), axis=-2)).mean()
        drift = float(max(np.linalg.norm(gradients[1] - gradients[0]), levels))
        self._log.info("    an accurate potential corrects the quick one by %.1e", drift)
        return drift

    def _converge_model(self, density: Array | None, gradient: float) -> None:
        mf, potentials = self.mf, self._potentials

        def has_converged(state: dict[str, Any]) -> bool:
            was_single, self._newest_fock = potentials.single, state["fock"]
            potentials.single &= state["norm_gorb"] > max(_SINGLE_ABOVE, 100 * gradient)
            settled = abs(state["e_tot"] - state["last_hf_e"]) < max(
                self._thresholds.energy, gradient * (gradient > self._thresholds.gradient)
            )
            return settled and state["norm_gorb"] < gradient and not was_single

        mf.check_convergence, mf.callback = has_converged, self._each_cycle
        mf.kernel(density)
        potentials.single = False
        if not mf.converged:
            self._log.warning("    PySCF's DIIS stalled; going on from a second-order solution")
            mf.kernel(self._second_order(mf, mf.mo_coeff).make_rdm1())

    def _second_order(self, mf: Any, orbitals: Array) -> Any:
        solver = mf.copy().set(callback=None, check_convergence=None, chkfile=None)
        solver.conv_tol, solver.conv_tol_grad = self._thresholds.energy, self._thresholds.gradient
        return solver.newton().run(orbitals, self.mf.mo_occ)


def _has_rotations(mf: Any) -> bool:
    return any(0 < count < len(mf.mo_occ[0]) for count in mf.mol.nelec)
