"""One calculation from start to result. Rank 0 takes every decision; all ranks correlate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.algorithms import (
    create_algorithm,
    opposite_spin_energy,
    verified_direct_energy,
)
from brpa_mpi.correlation.interface import Algorithm
from brpa_mpi.errors import AccuracyError, ConvergenceError, SolutionError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Cycle, Orbitals, Result, Snapshot
from brpa_mpi.scf import report, space
from brpa_mpi.scf.brueckner import BruecknerCycle
from brpa_mpi.scf.reference import GivenReference, given_reference, hartree_fock_reference
from brpa_mpi.scf.setup import Setup
from brpa_mpi.scf.singles import singles_energy


@dataclass(frozen=True)
class Start:
    """What is known beforehand. With nothing, Hartree-Fock runs from its own guess."""

    reference: GivenReference | None = None  # in place of Hartree-Fock
    guess: Orbitals | None = None  # a start for Hartree-Fock
    snapshot: Snapshot | None = None  # of an interrupted run


@dataclass(frozen=True)
class _Outcome:
    orbitals: Orbitals
    e_tot: float
    direct: float = 0.0
    exchange: float = 0.0
    opposite_spin: float = 0.0
    self_energy: Array | None = None
    singles: float = 0.0


class Driver:
    """`save` gets a Snapshot before each correlated cycle, and at intervals during a long HF."""

    def __init__(
        self, setup: Setup, runtime: Runtime, save: Callable[[Snapshot], None] = lambda _: None
    ) -> None:
        self._setup, self._runtime, self._save = setup, runtime, save
        self._hamiltonian: Hamiltonian = setup.hamiltonian
        self._options, self._team = setup.options, runtime.team
        self._history: list[Cycle] = []
        self._sizes: dict[str, int] = {}
        self._algorithm_used = "none"

    def run(self, start: Start) -> Result:
        """Collective."""
        state = start.snapshot
        self._history = list(state.history) if state else []
        resumed = self._cycles()
        report.table_header(self._runtime.log, resumed)
        if state is None or state.stage == "hf":
            state = self._reference(replace(start, guess=state.orbitals) if state else start)
        assert state.reference is not None and state.e_hf is not None
        nelec, method = self._hamiltonian.nelec, self._setup.method
        active = space.ActiveSpace(self._team, state.reference, nelec, self._options.frozen)
        singles = self._singles(active, state.reference) if self._options.singles else 0.0
        outcome = _Outcome(state.reference, state.e_hf + singles, singles=singles)
        if method.external:
            outcome = self._external(state.reference)
        elif method.amplitudes and active.has_transitions:
            self._algorithm_used = self._setup.algorithm_for(active.channels(state.reference))
            self._runtime.log.info("    algorithm: %s", self._algorithm_used)
            algorithm = create_algorithm(
                self._algorithm_used, self._hamiltonian, self._setup.request, self._runtime
            )
            if method.self_energy == "none":
                outcome = self._one_shot(algorithm, active, state, singles)
            else:
                outcome = self._self_consistent(algorithm, active, state)
        self._check_rounding(outcome)
        return self._result(state, outcome, self._verify(active, outcome), resumed)

    def _cycles(self) -> int:
        return sum(cycle.stage == "correlated" for cycle in self._history)

    def _record(self, cycle: Cycle) -> None:
        self._history.append(cycle)
        report.table_row(self._runtime.log, self._history)

    def _reference(self, start: Start) -> Snapshot:
        def save(orbitals: Orbitals) -> None:
            self._save(Snapshot("hf", orbitals, tuple(self._history)))

        setup, runtime, guess = self._setup, self._runtime, start.guess
        with runtime.timed("reference"):
            if start.reference is None:
                orbitals, e_hf = hartree_fock_reference(setup, runtime, self._record, guess, save)
            else:
                orbitals, e_hf = given_reference(setup, runtime, start.reference, guess, save)
        return Snapshot("correlated", orbitals, tuple(self._history), orbitals, e_hf)

    def _singles(self, active: space.ActiveSpace, reference: Orbitals) -> float:
        with self._runtime.timed("singles"):
            focks = space.determinant(self._hamiltonian, active.site_rows, reference).focks
            return singles_energy(active.site_rows, focks, active.channels(reference, focks))

    @contextmanager
    def _correlating(self, algorithm: Algorithm) -> Iterator[None]:
        """Around one evaluation of the correlation."""
        self._runtime.poll()
        yield
        self._runtime.resume_from = None  # a stored loop belongs to the first evaluation alone
        report.grids(self._runtime.log, algorithm.sizes, self._sizes)
        self._sizes = dict(algorithm.sizes)

    def _one_shot(
        self, algorithm: Algorithm, active: space.ActiveSpace, state: Snapshot, singles: float
    ) -> _Outcome:
        assert state.e_hf is not None
        clock = time.perf_counter()
        space.require_gap(state.orbitals, self._hamiltonian.nelec)
        self._save(state)
        with self._correlating(algorithm):
            channels = active.channels(state.orbitals)
            found = algorithm(channels)
        opposite = opposite_spin_energy(algorithm, channels, found)
        energy = state.e_hf + singles + found.direct + found.exchange
        gap = space.gap(state.orbitals, self._hamiltonian.nelec)
        seconds = self._team.broadcast(time.perf_counter() - clock)
        self._record(Cycle("correlated", energy, np.nan, np.nan, gap, seconds))
        return _Outcome(
            state.orbitals, energy, found.direct, found.exchange, opposite, None, singles
        )

    def _self_consistent(
        self, algorithm: Algorithm, active: space.ActiveSpace, state: Snapshot
    ) -> _Outcome:
        rows = active.site_rows
        if state.orbitals is state.reference and not self._history:  # given levels may not be HF's
            focks = space.determinant(self._hamiltonian, rows, state.orbitals).focks
            state = replace(state, orbitals=active.orbitals(active.project(focks)))
        cycle = BruecknerCycle(self._setup, algorithm, active, state)

        def save() -> None:
            history = tuple(self._history)
            self._save(
                replace(state, orbitals=cycle.state.orbitals, history=history, held=cycle.held)
            )

        for _ in range(self._options.max_cycle):
            save()
            try:
                with self._correlating(algorithm):
                    evaluation = cycle.evaluate()
            except SolutionError as error:
                if isinstance(error, AccuracyError) or not self._cycles():
                    raise
                cycle.retreat(error)
                continue
            with self._runtime.timed("orbitals"):
                self._record(cycle.advance(evaluation))
            if cycle.converged:
                found, sigma = evaluation.correlation, rows.whole(evaluation.self_energy)
                opposite = opposite_spin_energy(algorithm, cycle.channels, found)
                energies = self._history[-1].energy, found.direct, found.exchange, opposite
                return _Outcome(cycle.state.orbitals, *energies, sigma)
        save()
        raise ConvergenceError(
            f"the SCF did not converge in {self._options.max_cycle} cycles: its residual is "
            f"{self._history[-1].residual:.1e}, and tol is {self._options.tol:g}. "
            "Raise max_cycle (--max-cycle), or tol"
        )

    def _external(self, reference: Orbitals) -> _Outcome:
        from brpa_mpi.molecules.exact import external_energy

        options = self._options
        with self._runtime.timed(options.method):
            energy = self._team.on_root(
                lambda: external_energy(options.method, self._hamiltonian, reference, options.tol)
            )
        return _Outcome(reference, energy, np.nan, np.nan, np.nan)

    def _check_rounding(self, outcome: _Outcome) -> None:
        if not np.isfinite(outcome.e_tot):
            raise AccuracyError("the energy overflows; use a larger energy unit")
        electrons = max(sum(self._hamiltonian.nelec), 1)
        largest = max(abs(outcome.e_tot) / electrons, np.abs(outcome.orbitals.energy).max())
        if 1e-14 * largest > self._options.tol:
            raise AccuracyError(
                f"tol is out of reach: energies of {largest:.1e} per electron leave no room for "
                f"{self._options.tol:g} in double precision. Move the energy zero, or raise tol"
            )

    def _verify(self, active: space.ActiveSpace, outcome: _Outcome) -> float | None:
        if not self._options.verify:
            return None
        channels, request = active.channels(outcome.orbitals), self._setup.request
        with self._runtime.timed("verify"):
            energy = verified_direct_energy(self._hamiltonian, channels, request, self._runtime)
        if not abs(energy - outcome.direct) <= 1.2 * request.error:
            raise AccuracyError(
                f"verification failed: the direct energy is {outcome.direct:.10f} from the "
                f"amplitudes, but {energy:.10f} from the frequency integral. Try a tighter tol"
            )
        return energy

    def _result(self, state: Snapshot, found: _Outcome, acfd: float | None, resumed: int) -> Result:
        assert state.reference is not None and state.e_hf is not None
        nelec, orbitals = self._hamiltonian.nelec, found.orbitals
        rows, mesh = self._hamiltonian.rows(self._team), self._hamiltonian.mesh
        # <S^2> is no quantity of a cell, and needs one basis for both spins.
        has_spin = not (self._hamiltonian.spin_dependent or mesh)
        return Result(
            method=self._options.method,
            algorithm=self._algorithm_used,
            tol=self._options.tol,
            nelec=nelec,
            unrestricted=len(orbitals.coeff) == 2,
            converged=True,
            cycles=self._cycles(),
            cycles_resumed=resumed,
            e_tot=float(found.e_tot),
            e_hf=float(state.e_hf),
            e_direct=float(found.direct),
            e_exchange=float(found.exchange),
            e_direct_acfd=acfd,
            e_singles=float(found.singles),
            e_same_spin=float(found.direct + found.exchange - found.opposite_spin),
            e_opposite_spin=float(found.opposite_spin),
            gap=space.gap(orbitals, nelec),
            spin_squared=space.spin_squared(rows, orbitals, nelec) if has_spin else np.nan,
            mo_energy=_both_spins(orbitals.energy),
            mo_coeff=_both_spins(orbitals.coeff),
            hf_mo_energy=_both_spins(state.reference.energy),
            self_energy=None if found.self_energy is None else _both_spins(found.self_energy),
            history=tuple(self._history),
            kpoints=mesh.points if mesh else None,
        )


def _both_spins(array: Array) -> Array:
    return np.broadcast_to(array, (2, *array.shape[1:]))
