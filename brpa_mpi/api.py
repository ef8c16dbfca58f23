"""`solve` and `load`: the way in from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from brpa_mpi.arrays import real_array
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.job.planning import admission, memory_for_rank
from brpa_mpi.job.session import calculate
from brpa_mpi.parallel.launcher import require_joined
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import team_of
from brpa_mpi.result import Orbitals, Result
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import Problem, digest
from brpa_mpi.scf.setup import Setup


def solve(
    hamiltonian: Hamiltonian,
    method: str = "brpa",
    algorithm: str = "auto",
    tol: float = 1e-7,
    unrestricted: bool | None = None,
    comm: Any = None,
    *,
    frozen: int | Sequence[int] | None = None,
    orbitals: tuple[ArrayLike, ArrayLike] | None = None,
    guess: ArrayLike | None = None,
    max_cycle: int = 100,
    max_memory: float | None = None,
    verify: bool = False,
    singles: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Result:
    """Compute the energy. Every rank passes the same arguments, and gets the same result.

    Args:
        method: hf, mp2, rpa, rpa+sosex, rpt2, rpa+ac-sosex, bcc2, sc-mp2, brpa, bccd or fci.
        algorithm: auto, cubic, quartic, sparse, quintic, local, conventional or contour.
        tol: bound on the error of `e_tot` per electron, in the Hamiltonian's unit; 1e-4 to 1e-9.
        unrestricted: None is so only if the spin counts differ. True also searches for a
            broken-symmetry solution.
        comm: an mpi4py communicator; None is COMM_WORLD.
        frozen: how many of the lowest orbitals stay uncorrelated, or a list of orbitals from 0.
        orbitals: (mo_energy, mo_coeff), occupied first, to use in place of Hartree-Fock's.
            A first axis of length 2 gives each spin its own.
        guess: an mo_coeff from which Hartree-Fock starts.
        max_cycle: the most correlated cycles of a self-consistent method.
        max_memory: MB for each rank. By default the job's limit. A larger need is refused.
        verify: check the direct RPA energy against the ACFD frequency integral.
        singles: add the renormalised singles of `orbitals` to a method on fixed orbitals.
        output: an HDF5 file for checkpoints and the result. The same call resumes from it.
        overwrite: start afresh, whatever `output` holds.

    Raises:
        InputError: for bad input.
        SolutionError: a subclass, where no energy can be trusted.
    """
    team = team_of(comm)
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(
            f"expected a Hamiltonian, such as GridHamiltonian, not {type(hamiltonian)}"
        )
    options = Options(
        method=method,
        algorithm=algorithm,
        tol=tol,
        unrestricted=unrestricted,
        frozen=frozen,  # type: ignore[arg-type]
        max_cycle=max_cycle,
        verify=verify,
        singles=singles,
    )
    if len(set(team.gather((options, hamiltonian.size, hamiltonian.nelec)))) > 1:
        raise InputError("the ranks passed different arguments; for separate runs, split comm")
    if max_memory is not None and not real_array("max_memory", max_memory) > 0:
        raise InputError(f"max_memory must be a positive number of MB, not {max_memory!r}")
    if output is not None and comm is None:
        require_joined(team.size)

    if isinstance(hamiltonian, PeriodicHamiltonian) and not (orbitals is None and guess is None):
        raise InputError("a periodic Hamiltonian finds its own orbitals; give none, and no guess")
    setup, start, system = Setup(hamiltonian, options), Start(), None
    if orbitals is not None:
        if guess is not None or len(orbitals) != 2:
            raise InputError("orbitals must be a pair (mo_energy, mo_coeff), and exclude a guess")
        given = team.on_root(lambda: _checked_orbitals(*orbitals, setup))
        setup = Setup(hamiltonian, options, len(given.coeff))
        start = Start(reference=lambda *_: (given, None))
        system = digest([hamiltonian.fingerprint(), *given]) if output else None
    elif guess is not None:
        first = team.on_root(lambda: _checked_orbitals(np.zeros(hamiltonian.size), guess, setup))
        start = Start(guess=Orbitals(*(array[: setup.spins] for array in first)))

    limit = None if max_memory is None else 1e6 * max_memory
    runtime = Runtime(team, max_memory=memory_for_rank(team, limit))
    path = None if output is None else Path(output)
    problem = Problem(setup, start, system=system)
    return calculate(problem, runtime, path, overwrite, admission(setup, runtime, limit))


def _checked_orbitals(energy: ArrayLike, coeff: ArrayLike, setup: Setup) -> Orbitals:
    """With one spin only where that is allowed and both are alike."""
    size = setup.hamiltonian.size
    energies, coeffs = real_array("mo_energy", energy), real_array("mo_coeff", coeff)
    if energies.shape not in ((size,), (2, size)) or coeffs.shape not in (
        (size, size),
        (2, size, size),
    ):
        raise InputError(
            f"mo_energy and mo_coeff must have the shapes ([2,] {size}) and ([2,] {size}, {size}), "
            f"not {energies.shape} and {coeffs.shape}"
        )
    energies, coeffs = (
        np.broadcast_to(energies, (2, size)),
        np.broadcast_to(coeffs, (2, size, size)),
    )
    if np.abs(coeffs.mT @ coeffs - np.eye(size)).max() > 1e-9:
        raise InputError("the columns of mo_coeff are not orthonormal")
    alike = np.array_equal(*energies) and np.array_equal(*coeffs)
    spins = setup.spins if alike else 2
    return Orbitals(energies[:spins].copy(), coeffs[:spins].copy())


def load(path: str | os.PathLike[str]) -> Result:
    """The result in an output file. Not collective."""
    from brpa_mpi.store.record import read_record

    result = read_record(Path(path)).result
    if result is None:
        raise InputError(f"{path} holds a checkpoint, not a result; rerun its job to finish it")
    return result
