"""The SCF of a job: its log, its checkpoints, and the orbitals that it hands on."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from brpa_mpi import budget
from brpa_mpi.errors import ConvergenceError, Interrupted
from brpa_mpi.molecules.crew import Crew
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian
from brpa_mpi.molecules.orbitals import orbitals_of, semicanonical
from brpa_mpi.molecules.potentials import Potentials
from brpa_mpi.molecules.scf import Solver, Thresholds
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Orbitals

_SLOW_FLOPS = 4e11  # about ten seconds
# The final energy is first order in the SCF's gradient. This is its slope, for each root of an
# electron.
_SLOPE = 0.08


def run_reference(
    hamiltonian: MolecularHamiltonian,
    find_minimum: bool,
    runtime: Runtime,
    guess: Orbitals | None,
    save: Callable[[Orbitals], None],
) -> tuple[Orbitals, float]:
    """The converged orbitals of the Hamiltonian's mf, and their Hartree-Fock energy. Collective."""
    integrals = hamiltonian.coulomb_exchange
    if integrals.kind == "exact" and integrals.flops(runtime.team.size) > _SLOW_FLOPS:
        runtime.log.info(
            "    exact integrals make this SCF slow; --density-fit is many times faster, "
            "and moves the energy by some 1e-5 hartree an atom"
        )
    orbitals, e_hf = _converge(hamiltonian, find_minimum, runtime, guess, save)
    if integrals.mf.istype("ROHF"):  # its levels belong to neither spin
        focks, counts = hamiltonian.reference_fock(runtime, orbitals), np.array(hamiltonian.nelec)
        orbitals = runtime.team.on_root(partial(semicanonical, orbitals, focks, counts))
    return orbitals, hamiltonian.finish_reference(runtime, orbitals, e_hf)


def scf_thresholds(tol: float, electrons: int) -> Thresholds:
    electrons = max(electrons, 1)
    return Thresholds(tol, budget.REFERENCE.allowed(tol * electrons) / (_SLOPE * electrons**0.5))


def _converge(
    hamiltonian: MolecularHamiltonian,
    find_minimum: bool,
    runtime: Runtime,
    guess: Orbitals | None,
    save: Callable[[Orbitals], None],
) -> tuple[Orbitals, float | None]:
    integrals, basis = hamiltonian.coulomb_exchange, hamiltonian.basis
    thresholds = scf_thresholds(integrals.tol, sum(hamiltonian.nelec))
    with Crew(runtime.team) as crew:
        potentials = Potentials(integrals, runtime, crew)
        poll, keep = crew.enlist(runtime.poll), crew.enlist(save)
        journal = Journal(runtime, lambda mf: keep(orbitals_of(mf, basis)), poll)

        def solve() -> tuple[Orbitals, float | None]:
            solver = Solver(potentials, thresholds, journal.record, runtime.log)
            mf, density = solver.mf, None
            if guess is not None:
                density = basis @ guess.densities(hamiltonian.nelec) @ basis.T
                density = (
                    density[[0, -1]] if len(density) == 2 or mf.istype("UHF") else 2 * density[0]
                )
            try:
                solver.solve(density, find_minimum)
            except Interrupted:
                journal.save()
                raise
            if not mf.converged:
                raise ConvergenceError(
                    "the reference SCF did not converge. Try --unrestricted, another spin or "
                    "reference, or converge it in PySCF and use brpa_mpi.pyscf"
                )
            return orbitals_of(mf, basis), None if hasattr(mf, "xc") else float(mf.e_tot)

        return crew.lead(solve)


class Journal:
    """On rank 0: logs each cycle, and hands its mf to `save` when a checkpoint is due."""

    def __init__(
        self, runtime: Runtime, save: Callable[[Any], None], poll: Callable[[], None]
    ) -> None:
        self._runtime, self._save, self._poll = runtime, save, poll
        self._cycles = 0
        self._saved = time.monotonic()
        self._newest: Any = None

    def record(self, state: dict[str, Any]) -> None:
        self._cycles += 1
        change = state["e_tot"] - state["last_hf_e"]
        line = "%-10s %5d %17.10f %10.2e %10.2e"
        self._runtime.log.info(
            line, "pyscf", self._cycles, state["e_tot"], change, state["norm_gorb"]
        )
        names = "mo_coeff", "mo_energy", "mo_occ"
        self._newest = state["mf"].copy().set(**{name: state[name] for name in names})
        if time.monotonic() - self._saved >= self._runtime.checkpoint_seconds:
            self.save()
        self._poll()

    def save(self) -> None:
        if self._newest is not None:
            self._save(self._newest)
            self._saved, self._newest = time.monotonic(), None
