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
    saved = time.monotonic()

    def on_cycle(cycle: Cycle, orbitals: Orbitals) -> None:
        nonlocal saved
        record(cycle)
        runtime.poll()
        # DIIS restarted midway could reach another minimum, so a short HF is rerun instead.
        if runtime.team.broadcast(time.monotonic() - saved > runtime.checkpoint_seconds):
            save(orbitals)
            saved = time.monotonic()

    solver = HartreeFock(setup.hamiltonian, setup.spins, setup.options.tol, runtime, on_cycle)
    solution = solver.solve(guess, setup.breaks_symmetry)
    return solution.orbitals, runtime.team.broadcast(solution.energy)
