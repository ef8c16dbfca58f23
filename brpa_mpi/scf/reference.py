"""The reference determinant: Hartree-Fock's, or one that is given."""

import time
from collections.abc import Callable
from typing import TypeAlias

from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf.hartree_fock import HartreeFock
from brpa_mpi.scf.setup import Setup
from brpa_mpi.scf.space import determinant

SaveOrbitals: TypeAlias = Callable[[Orbitals], None]
# Called on all ranks, with a guess or the orbitals that an earlier run saved. It gives all ranks
# the orbitals to use as they are, and their Hartree-Fock energy if it knows that.
GivenReference: TypeAlias = Callable[
    [Runtime, Orbitals | None, SaveOrbitals], tuple[Orbitals, float | None]
]


def given_reference(
    setup: Setup,
    runtime: Runtime,
    given: GivenReference,
    guess: Orbitals | None,
    save: SaveOrbitals,
) -> tuple[Orbitals, float]:
    """The orbitals and their Hartree-Fock energy. Collective."""
    orbitals, e_hf = given(runtime, guess, save)
    if e_hf is None:
        rows = Rows(runtime.team, setup.hamiltonian.size)
        e_hf = determinant(setup.hamiltonian, rows, orbitals).energy
    return orbitals, e_hf


def hartree_fock_reference(
    setup: Setup,
    runtime: Runtime,
    record: Callable[[Cycle], None],
    guess: Orbitals | None,
    save: SaveOrbitals,
) -> tuple[Orbitals, float]:
    """As `given_reference`. `record` gets each cycle."""
    team = runtime.team
    solver = HartreeFock(setup.hamiltonian, setup.spins, setup.options.tol, runtime.log)
    cycles = solver.cycles(guess, setup.breaks_symmetry)
    saved = time.monotonic()
    while cycle := runtime.decide(lambda: next(cycles, None)):
        record(cycle)
        runtime.poll()
        # DIIS restarted midway could reach another minimum, so a short HF is rerun instead.
        if team.broadcast(time.monotonic() - saved > runtime.checkpoint_seconds):
            save(team.on_root(lambda: solver.latest.orbitals, shared=True))
            saved = time.monotonic()
    return team.on_root(lambda: (solver.solution.orbitals, solver.solution.energy), shared=True)
