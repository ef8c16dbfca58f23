"""Method objects for PySCF: `SOSEX(mf, frozen=1).run().e_tot`."""

import warnings
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyscf import lib

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.job.session import calculate
from brpa_mpi.molecules import mean_field
from brpa_mpi.molecules.crystals.hamiltonian import FittedCrystal
from brpa_mpi.molecules.crystals.mean_field import (
    check_periodic_kind,
    filled_bands,
    is_periodic,
    periodic_copy,
)
from brpa_mpi.molecules.crystals.orbitals import crystal_reference, is_as_solved, spans_of
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian, fixed_basis
from brpa_mpi.molecules.mole import core_orbitals
from brpa_mpi.molecules.orbitals import checked_reference
from brpa_mpi.molecules.wrapper import ParallelSCF, logger_of
from brpa_mpi.parallel.failure import abort_on_failure
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team, team_of
from brpa_mpi.result import Orbitals, Result
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem
from brpa_mpi.scf.setup import Setup

__all__ = ["BRPA", "RPA", "RPT2", "SOSEX", "parallel_scf"]

# The attributes that a method object takes from its result.
_COPIED = (
    *("e_tot", "e_corr", "e_hf", "e_direct", "e_exchange", "e_singles"),
    *("e_same_spin", "e_opposite_spin", "mo_energy", "mo_coeff"),
)


def parallel_scf(mf: Any, comm: Any = None) -> Any:
    """A copy of `mf` whose `run` and `kernel` split J, K and the grid over the ranks of `comm`.

    Every rank then calls them, and gets the same orbitals. `comm` is COMM_WORLD by default.
    """
    mean_field.check_kind(mf)
    if hasattr(mf, "undo_soscf"):
        raise InputError("parallel_scf turns to a second-order solver itself; leave newton() out")
    wrapped = mf.copy()
    if not isinstance(mf, ParallelSCF):
        lib.set_class(wrapped, (ParallelSCF, type(mf)))
    wrapped.comm = comm
    return wrapped


class _Method(lib.StreamObject):
    """Under MPI every rank calls `kernel`, and rank 0's orbitals are used on all.

    `conv_tol` is the `tol` of `brpa_mpi.solve`: a bound on the error per electron. `max_memory`,
    in MB, sizes the work arrays. `method` may be set to any other, such as "mp2". `singles`
    adds the renormalised singles, and `frozen="core"` freezes the chemical core. For a periodic
    `mf`, the energies are those of one cell.
    """

    method: str
    conv_tol = 1e-7
    max_cycle = 100
    singles = False
    comm = None
    _keys: ClassVar[set[str]] = {
        *("mol", "frozen", "auxbasis", "max_memory", "method", "conv_tol", "max_cycle", "comm"),
        *("singles", "converged", "result", *_COPIED),
    }

    def __init__(self, mf: Any, frozen: Any = None, auxbasis: Any = None) -> None:
        (check_periodic_kind if is_periodic(mf) else mean_field.check_kind)(mf)
        self._scf, self.mol, self.frozen, self.auxbasis = mf, mf.mol, frozen, auxbasis
        self.verbose, self.stdout, self.max_memory = mf.verbose, mf.stdout, mf.max_memory
        self._keep(None)

    @property
    def tol(self) -> float:
        return self.conv_tol

    @tol.setter
    def tol(self, value: float) -> None:
        self.conv_tol = value

    def _keep(self, result: Result | None) -> None:
        self.result, self.converged = result, result is not None
        for name in _COPIED:
            setattr(self, name, getattr(result, name, None))

    def kernel(self) -> float:
        """Run the method, and return e_corr. A failure raises, and leaves no energy behind."""
        self._keep(None)
        self.check_sanity()
        team = team_of(self.comm)
        options = Options(
            method=self.method,
            tol=self.conv_tol,
            frozen=self._frozen_orbitals,
            max_cycle=self.max_cycle,
            singles=self.singles,
        )
        with abort_on_failure(team.comm):
            problem = (self._crystal if is_periodic(self._scf) else self._molecule)(options, team)
        runtime = Runtime(team, max_memory=1e6 * self.max_memory, logger=logger_of(self))
        result, hamiltonian = calculate(problem, runtime), problem.setup.hamiltonian
        self._keep(result)
        levels, coeff = result.mo_energy, hamiltonian.arrays()["basis"] @ result.mo_coeff
        if isinstance(hamiltonian, FittedCrystal):  # back to the k-points of mf, or to its only one
            places = np.argsort(hamiltonian.order) if self._scf.istype("KSCF") else 0
            levels, coeff = levels[:, places], coeff[:, places]
        spins = slice(None) if result.unrestricted else 0
        self.mo_energy, self.mo_coeff = levels[spins], coeff[spins]
        if team.is_root:
            fit = getattr(hamiltonian, "auxbasis", "that of mf")
            line = "E(%s) = %.12f  E_corr = %.12f  auxbasis: %s"
            lib.logger.note(self, line, result.method, result.e_tot, result.e_corr, fit)
        return result.e_corr

    def _molecule(self, options: Options, team: Team) -> Problem:
        mf = mean_field.working_copy(self._scf)
        basis, counts, auxbasis, doubts = team.on_root(lambda: self._inspect(mf))
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        keep, nelec = METHODS[options.method].self_energy != "none", (counts[0], counts[-1])
        fitted = mean_field.with_exchange_set(mf)
        hamiltonian = MolecularHamiltonian(
            fitted, basis, nelec, auxbasis, options.tol, keep, team, options.singles
        )
        hamiltonian.coulomb_exchange.yield_to_memory(team.size)
        start = Start(reference=partial(self._reference, mf, hamiltonian))
        return Problem(Setup(hamiltonian, options, len(counts)), start)

    def _crystal(self, options: Options, team: Team) -> Problem:
        if self.auxbasis is not None:
            raise InputError("a crystal takes the fitting set of mf; give auxbasis to density_fit")
        mf = periodic_copy(self._scf)
        spans, counts, as_solved, doubts = team.on_root(
            lambda: (
                spans_of(mf),
                filled_bands(mf)[1],
                is_as_solved(self._scf),
                mean_field.doubts(mf),
            )
        )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        hamiltonian = FittedCrystal(mf, spans, (counts[0], counts[-1]), team)
        start = Start(reference=lambda run, *_: crystal_reference(hamiltonian, run, as_solved))
        return Problem(Setup(hamiltonian, options, len(counts)), start)

    @property
    def _frozen_orbitals(self) -> Any:
        is_core = isinstance(self.frozen, str) and self.frozen.lower() == "core"
        return core_orbitals(self.mol) if is_core else self.frozen

    @property
    def _freezes(self) -> bool:
        frozen = self._frozen_orbitals
        return bool(np.size(frozen) if np.ndim(frozen) else frozen)

    def _reference(
        self, mf: Any, hamiltonian: MolecularHamiltonian, runtime: Runtime, *_: Any
    ) -> tuple[Orbitals, float]:
        orbitals, e_hf = runtime.team.on_root(
            lambda: checked_reference(mf, hamiltonian.basis, self._freezes, runtime.log),
            shared=True,
        )
        return orbitals, hamiltonian.finish_reference(runtime, orbitals, e_hf)

    def _inspect(self, mf: Any) -> tuple[Array, list[int], Any, list[str]]:
        auxbasis, filled = self.auxbasis, mean_field.occupations(mf)
        mean_field.check_core(self._scf, mf)
        if self._freezes and (np.diff(filled.astype(int)) > 0).any():
            raise InputError("frozen needs the occupied orbitals first in mf.mo_coeff")
        if mean_field.has_own_integrals(mf):
            if auxbasis not in (None, "exact"):
                raise InputError("mf has its own _eri, which no auxbasis but 'exact' can fit")
            auxbasis = "exact"
        doubts = mean_field.doubts(mf)
        for doubt in doubts:
            lib.logger.warn(self, doubt)
        orbitals = np.array(mf.mo_coeff, ndmin=3)[0]
        counts = filled.sum(axis=1).tolist()
        return fixed_basis(orbitals, mf.get_ovlp()), counts, auxbasis, doubts


class RPA(_Method):
    """Direct RPA on the orbitals of `mf`."""

    method = "rpa"


class SOSEX(_Method):
    """RPA+SOSEX on the orbitals of `mf`."""

    method = "rpa+sosex"


class RPT2(_Method):
    """RPA+SOSEX with the renormalised singles, on the orbitals of `mf`."""

    method = "rpt2"


class BRPA(_Method):
    """Self-consistent Brueckner RPA, started from the orbitals of `mf`."""

    method = "brpa"
