"""Hartree-Fock on one rank. Methods that iterate are generators of their cycles."""

import logging
import time
from collections.abc import Generator, Iterator
from typing import TypeAlias

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import ConvergenceError, NoGapError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.guess import antiferromagnetic_start, symmetric_start
from brpa_mpi.scf.mixing import Damping, Mixer
from brpa_mpi.scf.space import Determinant, determinant
from brpa_mpi.scf.stability import downhill_densities

_PATIENCE = 16
_DESCENT_STEPS = 150
_MOST_SADDLES = 8


Search: TypeAlias = Generator[Cycle, None, Determinant | None]


class HartreeFock:
    """Iterate over `cycles()`; `solution` then holds the result."""

    solution: Determinant
    latest: Determinant

    def __init__(self, hamiltonian: Hamiltonian, spins: int, tol: float, log: logging.Logger):
        self._hamiltonian, self._spins, self._tol, self._log = hamiltonian, spins, tol, log
        self._nelec, self._rows = hamiltonian.nelec, Rows(Team(), hamiltonian.size)
        self._last_energy, self._clock = np.nan, time.perf_counter()

    def cycles(self, guess: Orbitals | None, break_symmetry: bool) -> Iterator[Cycle]:
        start, is_symmetric = symmetric_start(self._hamiltonian, self._spins)
        search = break_symmetry or not is_symmetric
        starts = []
        if guess is not None:
            starts.append(self._converge(determinant(self._hamiltonian, self._rows, guess)))
        elif is_symmetric:
            starts.append(self._converge(determinant(self._hamiltonian, self._rows, start)))
        if search and self._spins == 2 and isinstance(self._hamiltonian, GridHamiltonian):
            starts.append(self._descend_from(antiferromagnetic_start(self._hamiltonian, start)))
        if not starts:
            starts.append(self._descend_from(start))
        solutions = []
        for attempt in starts:
            found = yield from attempt
            # A bare h can put the wrong orbitals lowest, so its solution is checked in any case.
            if found and (search or not self._hamiltonian.reliable_guess):
                found = yield from self._leave_saddles(found)
            solutions += [found] if found else []
        if not solutions:
            raise self._failure()
        lowest = min(found.energy for found in solutions)
        self.solution = next(x for x in solutions if x.energy <= lowest + self._resolution)
        space.require_gap(self.solution.orbitals, self._nelec)

    @property
    def _resolution(self) -> float:
        """Energies closer than this count as equal."""
        return 0.01 * self._tol + 1e-14 * abs(self.latest.energy - self._hamiltonian.e0)

    def _occupy(self, focks: Array) -> Determinant:
        self.latest = determinant(
            self._hamiltonian, self._rows, space.diagonalise(self._rows, focks)
        )
        return self.latest

    def _record(self, state: Determinant, residual: float) -> Cycle:
        change, self._last_energy = state.energy - self._last_energy, state.energy
        start, self._clock = self._clock, time.perf_counter()
        gap = space.gap(state.orbitals, self._nelec)
        return Cycle("hf", state.energy, change, residual, gap, self._clock - start)

    def _converge(self, start: Determinant) -> Search:
        """DIIS keeps a symmetry, even at a saddle point. Descent, the last resort, may not."""
        for damping in (Damping(), Damping(0.3, 0.2)):
            if damping.level_shift:
                self._log.info("    DIIS stalled; starting again with %s", damping)
            if found := (yield from self._extrapolate(start.focks, damping)):
                return found
        self._log.warning("    DIIS stalled again; descending, which may break a symmetry")
        return (yield from self._descend(start.densities, start.focks))

    def _extrapolate(self, focks: Array, damping: Damping) -> Search:
        mixer = Mixer(self._rows, focks, self._nelec, damping, _PATIENCE)
        size = self._hamiltonian.size
        while not mixer.stalled:
            state = self._occupy(mixer.focks)
            residual = mixer.residual(state.focks) / np.sqrt(2 * size)
            yield self._record(state, residual)
            # Correlation energies are first order in this error, and HF cycles cost little.
            rounding = 4e-15 * np.sqrt(size) * np.abs(state.orbitals.energy).max()
            if residual <= max(1e-3 * self._tol, rounding):
                return state
            mixer.step(state.focks)
        return None

    def _descend_from(self, orbitals: Orbitals) -> Search:
        start = determinant(self._hamiltonian, self._rows, orbitals)
        return (yield from self._descend(start.densities, start.focks))

    def _descend(self, densities: Array, focks: Array) -> Search:
        """Optimal damping (Cances and Le Bris, 2000), which never raises the energy, then DIIS."""
        weight = 2 / self._spins
        for flatness in (1e-5, 1e-7, 1e-9, 1e-12):
            for _ in range(_DESCENT_STEPS):
                state = self._occupy(focks)
                step, response = state.densities - densities, state.focks - focks
                yield self._record(state, float(np.linalg.norm(response) / np.sqrt(len(step[0]))))
                slope, curvature = weight * np.vdot(focks, step), weight * np.vdot(response, step)
                length = 1.0 if curvature <= -slope or slope >= 0 else -slope / curvature
                densities, focks = densities + length * step, focks + length * response
                if -slope <= flatness * np.ptp(state.orbitals.energy) * sum(self._nelec):
                    break
            ceiling = self._hamiltonian.energy(densities, focks) + self._resolution
            found = yield from self._extrapolate(focks, Damping(0.7))
            if found and found.energy <= ceiling:  # else DIIS climbed back to a saddle point
                return found
        self._occupy(focks)
        return found

    def _leave_saddles(self, state: Determinant) -> Search:
        for _ in range(_MOST_SADDLES):
            if not space.has_gap(state.orbitals, self._nelec):
                break
            trials = [
                (densities, np.array(self._hamiltonian.fock(list(densities))))
                for densities in downhill_densities(self._hamiltonian, state.orbitals)
            ]
            if not trials:
                break
            self._log.info("    a saddle point; following its unstable mode")
            best = min(trials, key=lambda trial: self._hamiltonian.energy(*trial))
            lower = yield from self._descend(*best)
            if lower is None or lower.energy > state.energy - self._resolution:
                break
            state = lower
        return state

    def _failure(self) -> Exception:
        advice = "Try unrestricted orbitals, another charge or spin, or a less symmetric geometry"
        if not space.has_gap(self.latest.orbitals, self._nelec, 1e-3):
            return NoGapError(f"no gap: Hartree-Fock closes it at the Fermi level. {advice}")
        return ConvergenceError(
            f"Hartree-Fock did not converge with DIIS, a level shift or damping. {advice}"
        )
