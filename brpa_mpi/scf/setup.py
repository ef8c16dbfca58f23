"""What follows from a Hamiltonian and its options before any work: spins, request, algorithm."""

from collections.abc import Sequence

import numpy as np

from brpa_mpi import budget
from brpa_mpi.correlation.algorithms import choose_algorithm
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.workload import Workload
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.hamiltonian.plane_waves import ElectronGas
from brpa_mpi.scf.guess import has_closed_shell
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.space import frozen_indices


class Setup:
    """Raises InputError for a combination that cannot run. The same on any number of ranks."""

    def __init__(self, hamiltonian: Hamiltonian, options: Options, spins: int | None = None):
        self.hamiltonian, self.options = hamiltonian, options
        self.method = METHODS[options.method]
        self.spins = spins or spin_count(
            hamiltonian.nelec, hamiltonian.spin_dependent, options.unrestricted
        )
        self.breaks_symmetry = bool(options.unrestricted)
        self_consistent = self.method.self_energy != "none"
        source = budget.LAST_CORRELATION if self_consistent else budget.ONE_SHOT_CORRELATION
        error = source.allowed(options.tol) * max(sum(hamiltonian.nelec), 1)
        amplitudes = self.method.amplitudes or "first-order"
        self.request = Request(
            amplitudes, self.method.exchange, self_consistent, error, verified=options.verify
        )
        self.workload = Workload(hamiltonian, self._active_counts(), self.request, self.spins)
        if isinstance(hamiltonian, PeriodicHamiltonian):
            _check_periodic(hamiltonian, options)
        if self.method.external:
            from brpa_mpi.molecules.exact import check_feasible

            check_feasible(options.method, hamiltonian, bool(options.frozen))
        if options.method == "fci" and self.workload.on_grid and not spins and self.spins == 1:
            # The exact energy needs no gap, so a degenerate shell takes a broken reference.
            self.spins = 1 if has_closed_shell(hamiltonian) else 2
        self.algorithm = self.algorithm_for([])

    def algorithm_for(self, channels: Sequence[Channel]) -> str:
        """`auto` depends on the orbitals. Before there are any, it assumes a typical spectrum."""
        if not self.method.amplitudes:
            return "none"
        self.workload = self.workload.given(channels)
        return choose_algorithm(self.options.algorithm, self.workload)

    def _active_counts(self) -> list[tuple[int, int]]:
        """(occupied, virtual) for each channel."""
        size, nelec = self.hamiltonian.size, self.hamiltonian.nelec
        active = np.setdiff1d(np.arange(size), frozen_indices(self.options.frozen, size, nelec))
        counts = [(int((active < n).sum()), int((active >= n).sum())) for n in nelec[: self.spins]]
        return [pair for pair in counts if all(pair)]


def _check_periodic(hamiltonian: PeriodicHamiltonian, options: Options) -> None:
    if METHODS[options.method].external:
        raise InputError(f"{options.method} is for finite systems, not for periodic ones")
    if isinstance(hamiltonian, ElectronGas) and (options.unrestricted or options.frozen):
        raise InputError(
            "the electron gas is a closed shell with no core: leave unrestricted and frozen unset"
        )


def spin_count(nelec: Sequence[int], spin_dependent: bool, unrestricted: bool | None) -> int:
    """How many sets of orbitals a run needs."""
    up, down = nelec
    needs_two = up != down or spin_dependent
    if needs_two and unrestricted is not None and not unrestricted:
        cause = f"nelec = ({up}, {down})" if up != down else "each spin has its own integrals"
        raise InputError(
            f"there is no restricted solution, since {cause}; leave unrestricted unset"
        )
    return 2 if needs_two or unrestricted else 1
