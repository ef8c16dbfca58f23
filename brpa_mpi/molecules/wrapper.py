"""A user's mean-field object whose SCF runs on all ranks."""

import logging
import math
from typing import Any, ClassVar

from pyscf import lib

from brpa_mpi.errors import InputError
from brpa_mpi.molecules import mean_field
from brpa_mpi.molecules.coulomb_exchange import CoulombExchange
from brpa_mpi.molecules.crew import Crew
from brpa_mpi.molecules.potentials import Potentials
from brpa_mpi.molecules.scf import Solver, Thresholds
from brpa_mpi.parallel.failure import abort_on_failure
from brpa_mpi.parallel.resources import format_bytes
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team, team_of
from brpa_mpi.parallel.threads import fitted_threads

_RESULTS = ("converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ", "scf_summary", "cycles")
# Integrals are screened as for this tol, unless the gradient must be smaller still.
_LOOSEST_TOL = 1e-7


def logger_of(pyscf_object: Any) -> logging.Logger:
    """A log that follows the object's `verbose` and `stdout`."""
    levels = {lib.logger.INFO: logging.INFO, lib.logger.WARN: logging.WARNING}
    shown = [level for verbose, level in levels.items() if pyscf_object.verbose >= verbose]
    logger = logging.Logger("brpa_mpi.pyscf", min(shown, default=logging.CRITICAL))
    logger.addHandler(logging.StreamHandler(pyscf_object.stdout))
    return logger


class ParallelSCF:
    """Mixed into the class of an mf. It replaces the SCF, and leaves all else to PySCF."""

    __name_mixin__ = "Parallel"
    _keys: ClassVar[set[str]] = {"comm"}
    comm: Any = None

    def scf(self: Any, dm0: Any = None) -> float:
        """Collective. Every rank gets rank 0's results."""
        team = team_of(self.comm)
        with abort_on_failure(team.comm), fitted_threads(team):
            self.build()
            for name, value in _solve(self, dm0, team).items():
                setattr(self, name, value)
            if team.is_root:
                self._finalize()
                if self.chkfile:
                    self.dump_chk(self.chkfile)
        return float(self.e_tot)

    def kernel(self, dm0: Any = None) -> float:
        return self.scf(dm0)


def _solve(wrapped: Any, density: Any, team: Team) -> dict[str, Any]:
    mf = mean_field.working_copy(lib.view(wrapped, lib.drop_class(type(wrapped), ParallelSCF)))
    mf.scf_summary.clear()
    thresholds = Thresholds(mf.conv_tol, mf.conv_tol_grad or math.sqrt(mf.conv_tol))
    integrals = CoulombExchange(mf, min(thresholds.gradient, _LOOSEST_TOL), False, team)
    team.on_root(lambda: _check(integrals, team.size))
    runtime, cycles = Runtime(team, logger=logger_of(wrapped)), []

    def each_cycle(state: dict[str, Any]) -> None:
        cycles.append(state["e_tot"])
        line = "cycle= %d E= %.15g  |g|= %.3g"
        runtime.log.info(line, len(cycles), state["e_tot"], state["norm_gorb"])
        if wrapped.callback:
            wrapped.callback(state)

    def solve() -> dict[str, Any]:
        solver = Solver(potentials, thresholds, each_cycle, runtime.log)
        solver.solve(density, find_minimum=False)
        solved = solver.mf.set(cycles=len(cycles))
        solved.scf_summary["e2"] = solved.energy_elec(solved.make_rdm1())[1]
        solved.e_tot += wrapped.energy_nuc() - mf.energy_nuc()  # a dispersion wrapper's term
        return {name: getattr(solved, name) for name in _RESULTS}

    with Crew(team) as crew:
        potentials = Potentials(integrals, runtime, crew)
        results = crew.lead(solve)
    integrals.release()
    return results


def _check(integrals: CoulombExchange, ranks: int) -> None:
    mf = integrals.mf
    replaced = {"get_veff", "energy_elec", "energy_tot"} & set(vars(mf))
    if integrals.kind == "own" or replaced:
        raise InputError(
            "only PySCF's exact or density-fitted J and K can be split over the ranks, but mf has "
            f"its own {' and '.join(sorted(replaced)) or 'get_jk, _eri, _cderi, only_dfj or SGX'}"
        )
    if (needed := integrals.fit_bytes(ranks)) > 1e6 * mf.max_memory:
        raise InputError(
            f"the fitted integrals take {format_bytes(needed)} on each rank, but mf.max_memory is "
            f"{mf.max_memory:g} MB; raise it, or use more ranks"
        )
