"""Hartree-Fock for a lattice on a mesh of k-points, by DIIS. The cell is the magnetic one."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from brpa_mpi.errors import ConvergenceError, NoGapError
from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.hamiltonian.periodic import METAL_ADVICE
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf import space
from brpa_mpi.scf.guess import SAME_LEVEL, staggered_field
from brpa_mpi.scf.mixing import DAMPINGS, Mixer
from brpa_mpi.scf.space import Determinant
from brpa_mpi.scf.trust_region import Accuracy

_PATIENCE = 15  # cycles without progress that count as a stall
# DIIS finds saddle points too, so a magnetic start first takes plain steps, which go downhill.
_PLAIN_STEPS = 10


class MeshHartreeFock:
    """As `HartreeFock`. Methods are collective."""

    def __init__(
        self,
        hamiltonian: LatticeHamiltonian,
        spins: int,
        tol: float,
        runtime: Runtime,
        on_cycle: Callable[[Cycle, Orbitals], None],
    ) -> None:
        self._hamiltonian, self._nelec, self._spins = hamiltonian, hamiltonian.nelec, spins
        self._rows, self._on_cycle = hamiltonian.rows(runtime.team), on_cycle
        self._accuracy = Accuracy(tol, max(sum(self._nelec), 1))

    def solve(self, guess: Orbitals | None, break_symmetry: bool) -> Determinant:
        """The lowest solution with a gap that the starts lead to; of equal ones, the first."""
        ends = [self._converge(start) for start in self._starts(guess, break_symmetry)]
        gapped = [(x, solved) for x, solved in ends if self._has_gap(x.orbitals)]
        if not gapped:
            raise NoGapError(
                f"no gap: on this mesh the lattice is a metal, or its bands touch. {METAL_ADVICE}. "
                "Try a mesh that avoids the touching points, another filling, or magnetic order: "
                "--unrestricted, with a --size that holds it"
            )
        if not (solutions := [x for x, solved in gapped if solved]):
            raise ConvergenceError(
                "Hartree-Fock did not converge on this mesh, even with damping and a level shift. "
                "Try another cell, or the supercell itself with --periodic"
            )
        lowest = min(x.energy for x in solutions) + self._accuracy.resolution(solutions[0].orbitals)
        first = next(index for index, x in enumerate(solutions) if x.energy <= lowest)
        return solutions[self._rows.team.broadcast(first)]

    def _has_gap(self, orbitals: Orbitals) -> bool:
        return self._rows.team.broadcast(space.has_gap(orbitals, self._nelec, SAME_LEVEL))

    def _starts(self, guess: Orbitals | None, break_symmetry: bool) -> Iterator[Orbitals]:
        hamiltonian, rows = self._hamiltonian, self._rows
        spread = next(hamiltonian.guess_parts(rows))
        if self._has_gap(start := guess or space.diagonalise(rows, spread[: self._spins])):
            yield start
        elif not break_symmetry:
            return
        if break_symmetry:
            bonds = np.abs(hamiltonian.h).reshape(rows.size, -1, rows.size).max(axis=1)
            field = staggered_field(Rows(Team(), rows.size), bonds, hamiltonian.kernel.diagonal)
            focks = spread + rows.part(np.array([-field, field])[:, None])
            for _ in range(_PLAIN_STEPS):
                focks = space.determinant(hamiltonian, rows, space.diagonalise(rows, focks)).focks
            yield space.diagonalise(rows, focks)

    def _converge(self, start: Orbitals) -> tuple[Determinant, bool]:
        """Where DIIS ends, and whether that is a solution."""
        hamiltonian, rows, team = self._hamiltonian, self._rows, self._rows.team
        state, last, clock = (
            space.determinant(hamiltonian, rows, start),
            np.nan,
            time.perf_counter(),
        )
        focks = state.focks
        for damping in DAMPINGS:
            mixer = Mixer(rows, focks, self._nelec, damping, _PATIENCE)
            while not team.broadcast(mixer.stalled):
                state = space.determinant(hamiltonian, rows, space.diagonalise(rows, mixer.focks))
                residual = mixer.residual(state.focks) / np.sqrt(2 * rows.size)
                gap, seconds = space.gap(state.orbitals, self._nelec), time.perf_counter() - clock
                cycle = Cycle("hf", state.energy, state.energy - last, residual, gap, seconds)
                self._on_cycle(team.broadcast(cycle), state.orbitals)
                if team.broadcast(residual <= self._accuracy.residual(state.orbitals)):
                    return state, True
                last, clock = state.energy, clock + seconds
                mixer.step(state.focks)
            focks = mixer.best
        return state, False
