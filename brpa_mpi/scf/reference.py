"""The reference determinant: Hartree-Fock's, or one that is given."""

import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.hamiltonian.plane_waves import ElectronGas
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Cycle, Orbitals
from brpa_mpi.scf.hartree_fock import HartreeFock
from brpa_mpi.scf.mesh_reference import MeshHartreeFock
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
        rows = setup.hamiltonian.rows(runtime.team)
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
    hamiltonian, saved = setup.hamiltonian, time.monotonic()
    if isinstance(hamiltonian, ElectronGas):
        return hamiltonian.reference(runtime.team)

    def on_cycle(cycle: Cycle, orbitals: Orbitals) -> None:
        nonlocal saved
        record(cycle)
        runtime.poll()
        # DIIS restarted midway could reach another minimum, so a short HF is rerun instead.
        if runtime.team.broadcast(time.monotonic() - saved > runtime.checkpoint_seconds):
            save(orbitals)
            saved = time.monotonic()

    arguments = setup.spins, setup.options.tol, runtime, on_cycle
    if isinstance(hamiltonian, LatticeHamiltonian):
        solution = MeshHartreeFock(hamiltonian, *arguments).solve(guess, setup.breaks_symmetry)
    else:
        solution = HartreeFock(hamiltonian, *arguments).solve(guess, setup.breaks_symmetry)
    return solution.orbitals, runtime.team.broadcast(solution.energy)


def outdated_reference(
    setup: Setup, runtime: Runtime, nelec: Sequence[int], e_hf: float | None
) -> str | None:
    """Why a stored run of the same input cannot be continued or served, if it cannot. Collective.

    Earlier releases left out some ECPs, and missed the occupation of some FCIDUMP files.
    `e_hf` is the stored energy, if it came from Hartree-Fock's own start.
    """
    hamiltonian, tol = setup.hamiltonian, setup.options.tol
    if tuple(nelec) != hamiltonian.nelec:
        return (
            f"it has {sum(nelec)} electrons, but this input now has {sum(hamiltonian.nelec)}, "
            "as when a basis has since been given its ECP"
        )
    if e_hf is None or (own := hamiltonian.own_determinant(runtime.team)) is None:
        return None
    allowed, is_kept = tol * max(sum(nelec), 1), own.is_solution and not setup.breaks_symmetry
    if (abs(e_hf - own.energy) if is_kept else e_hf - own.energy) <= allowed:
        return None
    solver = HartreeFock(hamiltonian, setup.spins, tol, runtime, lambda *_: None)
    energy = runtime.team.broadcast(solver.solve(None, setup.breaks_symmetry).energy)
    if abs(e_hf - energy) <= allowed:
        return None
    return (
        f"its Hartree-Fock energy is {e_hf:.6f}, but the occupation of the input's own orbitals "
        f"leads to {energy:.6f}"
    )
