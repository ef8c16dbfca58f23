"""Hartree-Fock: DIIS first, and a second-order minimiser where that stalls or a minimum is wanted.

DIIS keeps the symmetry of its start, even at a saddle point such as a uniform ring's. The
minimiser never raises the energy, and may break a symmetry to lower it. On a large grid, Newton's
steps take over from DIIS as soon as the energy is a bowl, since they need no diagonalisation.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import numpy as np

from brpa_mpi.errors import ConvergenceError, NoGapError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.occupation import OwnDeterminant
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.threads import serial_lapack
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.guess import antiferromagnetic_start, symmetric_start
from brpa_mpi.scf.mixing import Damping, Mixer
from brpa_mpi.scf.rotations import Expansion, is_large_grid, typical_transition
from brpa_mpi.scf.space import Determinant
from brpa_mpi.scf.trust_region import Accuracy, Minimiser

# With fewer orbitals, rank 0 does all arithmetic on one thread. Which of several minima is found
# can hang on the last bit, and that is then the same on any number of ranks and threads.
SPLIT_FROM = 200
_PATIENCE = 10  # DIIS cycles without progress that count as a stall
_MOST_DIIS_CYCLES = 50
_ALMOST_SOLVED = 1e-4  # a residual, in typical transition energies
_HANDOVER = 0.1  # the same, from which Newton's steps usually converge
_RETRY = 30  # if they do not, DIIS must first gain this factor
_ADVICE = "Try unrestricted orbitals, another charge or spin, or a less symmetric geometry"


class HartreeFock:
    """`on_cycle` gets each cycle and its orbitals, on all ranks. Methods are collective."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        spins: int,
        tol: float,
        runtime: Runtime,
        on_cycle: Callable[[Cycle, Orbitals], None],
    ) -> None:
        self._hamiltonian, self._nelec, self._spins = hamiltonian, hamiltonian.nelec, spins
        self._runtime, self._team, self._on_cycle = runtime, runtime.team, on_cycle
        self._rows = Rows(runtime.team, hamiltonian.size, split=hamiltonian.size >= SPLIT_FROM)
        self._accuracy = Accuracy(tol, max(sum(self._nelec), 1))
        self._minimiser = Minimiser(self._visit, self._accuracy, runtime.log)
        self._last = Cycle("hf", np.nan, np.nan, np.nan, np.nan, 0.0)
        self._clock = time.perf_counter()

    def solve(self, guess: Orbitals | None, break_symmetry: bool) -> Determinant:
        """The lowest solution with a gap that the starts lead to; of equal ones, the first."""
        with nullcontext() if self._rows.split else serial_lapack():
            own = self._hamiltonian.own_determinant(self._team)
            solutions = [x for x in self._solutions(guess, break_symmetry, own) if x]
        best = solutions[self._team.on_root(lambda: self._best(solutions))]
        excess = best.energy - own.least_energy if own else 0.0
        if excess > self._accuracy.tol * self._accuracy.electrons:
            self._runtime.log.warning(
                "    warning: another occupation of the input's orbitals lies %.3g below this "
                "solution; --unrestricted (unrestricted=True) searches for a lower one",
                excess,
            )
        return best

    def _best(self, solutions: list[Determinant]) -> int:
        if not solutions:
            raise ConvergenceError(
                "Hartree-Fock did not converge, even with second-order steps: its residual is "
                f"{self._last.residual:.1e}. {_ADVICE}, or a looser tol"
            )
        gapped = [x for x in solutions if space.has_gap(x.orbitals, self._nelec)]
        lowest = min(gapped or solutions, key=lambda x: x.energy)
        if not gapped:
            raise NoGapError(
                "no gap: Hartree-Fock has converged, but its lowest transition energy is "
                f"{space.least_transition(lowest.orbitals, self._nelec):.3g}, so the Fermi level "
                f"is degenerate or the levels are out of order. {_ADVICE}"
            )
        ceiling = lowest.energy + self._accuracy.resolution(lowest.orbitals)
        first = next(x for x in gapped if x.energy <= ceiling)
        return [x is first for x in solutions].index(True)

    def _solutions(
        self, guess: Orbitals | None, search: bool, own: OwnDeterminant | None
    ) -> Iterator[Determinant | None]:
        """Where each start leads."""
        hamiltonian, rows = self._hamiltonian, self._rows
        start, is_symmetric = (
            (guess, True) if guess else symmetric_start(hamiltonian, rows, self._spins)
        )
        search = search or not is_symmetric
        # Evenly spread electrons can put the wrong orbitals of a molecule lowest.
        is_doubtful = own is not None and not own.is_solution
        if is_symmetric:
            found = self._converge(start, search or is_doubtful, bool(own and own.is_solution))
        else:
            if self._spins == 1:
                self._runtime.log.warning("    the Fermi level is degenerate at the start")
            found = self._minimise(self._determinant(start))
        yield found
        if search and self._spins == 2 and isinstance(hamiltonian, GridHamiltonian):
            yield self._minimise(self._determinant(antiferromagnetic_start(hamiltonian, rows)))
        if own and is_doubtful and not guess:
            is_above = found is None or found.energy > own.energy
            if self._team.broadcast(is_above or not is_symmetric):
                self._runtime.log.info("    starting again from the input's own orbitals")
                order = np.argsort(~own.filled[: self._spins], axis=1, kind="stable")
                coeff = rows.whole(1.0 * (np.arange(rows.size)[rows.own, None] == order[:, None]))
                yield self._minimise(self._determinant(Orbitals(np.zeros(order.shape), coeff)))

    def _converge(self, start: Orbitals, wants_minimum: bool, is_own: bool) -> Determinant | None:
        """DIIS, and the minimiser behind it. `is_own` if the input's orbitals are a solution."""
        state = lowest = self._determinant(start)
        mixer = Mixer(self._rows, state.focks, self._nelec, Damping(), _PATIENCE)
        # On a large grid, a Hessian product costs an eighth of a cycle, and gains as much.
        handover = is_large_grid(self._hamiltonian, self._rows) * _HANDOVER
        for _ in range(_MOST_DIIS_CYCLES):
            state = self._determinant(space.diagonalise(self._rows, mixer.focks))
            residual = mixer.residual(state.focks) / np.sqrt(2 * self._rows.size)
            self._record(state, residual)
            if self._team.broadcast(residual <= self._accuracy.residual(state.orbitals)):
                return self._minimise(state) if wants_minimum else state
            distance = residual / typical_transition(state.orbitals, self._nelec)
            if self._team.broadcast(distance < handover):
                found, handover = (
                    self._minimiser.bottom(self._expand(state, canonical=False)),
                    distance / _RETRY,
                )
                if found and self._team.broadcast(space.has_gap(found.orbitals, self._nelec)):
                    return self._minimise(found) if wants_minimum else found
            if self._team.broadcast(state.energy < lowest.energy):
                lowest = state
            mixer.step(state.focks)
            if self._team.broadcast(mixer.stalled):
                break
        del mixer  # its history makes room for the Lanczos vectors
        if self._team.broadcast(distance <= _ALMOST_SOLVED) and not wants_minimum:
            found = self._minimiser.nearby_solution(self._expand(state), keep_flat=is_own)
            if found:
                return found
        self._runtime.log.warning("    DIIS stalled; minimising, which may break a symmetry")
        return self._minimise(lowest)

    def _minimise(self, start: Determinant) -> Determinant | None:
        return self._minimiser.minimum(self._expand(start))

    def _determinant(self, orbitals: Orbitals) -> Determinant:
        self._runtime.poll()
        return space.determinant(self._hamiltonian, self._rows, orbitals)

    def _expand(self, state: Determinant, canonical: bool = True) -> Expansion:
        return Expansion(self._hamiltonian, self._rows, state, self._runtime.poll, canonical)

    def _visit(self, state: Determinant, canonical: bool = True) -> Expansion:
        point = self._expand(state, canonical)
        self._record(point.state, point.residual)
        return point

    def _record(self, state: Determinant, residual: float) -> None:
        start, self._clock = self._clock, time.perf_counter()
        change, gap = state.energy - self._last.energy, space.gap(state.orbitals, self._nelec)
        cycle = Cycle("hf", state.energy, change, residual, gap, self._clock - start)
        self._last = self._team.broadcast(cycle)
        self._on_cycle(self._last, state.orbitals)
