"""What follows from a Hamiltonian and its options before any work: spins, request, algorithm."""

import numpy as np

from brpa_mpi.correlation.algorithms import choose_algorithm
from brpa_mpi.correlation.cost import Workload
from brpa_mpi.correlation.interface import Request
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.space import frozen_indices


class Setup:
    """Raises InputError for a combination that cannot run. The same on any number of ranks."""

    def __init__(self, hamiltonian: Hamiltonian, options: Options, spins: int | None = None):
        self.hamiltonian, self.options = hamiltonian, options
        self.method = METHODS[options.method]
        self.spins = spins or _spin_count(hamiltonian, options.unrestricted)
        self_consistent = self.method.self_energy != "none"
        # The rest of tol is left for the convergence of the orbitals.
        error = (0.7 if self_consistent else 0.9) * options.tol * max(sum(hamiltonian.nelec), 1)
        amplitudes = self.method.amplitudes or "first-order"
        self.request = Request(amplitudes, self.method.exchange, self_consistent, error)
        self.workload = Workload(hamiltonian, self._active_counts(), self.request, options.tol)
        self.algorithm = "none"
        if self.method.external:
            from brpa_mpi.scf.external import check_feasible

            check_feasible(options, hamiltonian)
        elif self.method.amplitudes:
            self.algorithm = choose_algorithm(options.algorithm, self.workload)

    def _active_counts(self) -> list[tuple[int, int]]:
        """(occupied, virtual) for each channel."""
        size, nelec = self.hamiltonian.size, self.hamiltonian.nelec
        active = np.setdiff1d(np.arange(size), frozen_indices(self.options.frozen, size, nelec))
        counts = [(int((active < n).sum()), int((active >= n).sum())) for n in nelec[: self.spins]]
        return [pair for pair in counts if all(pair)]


def _spin_count(hamiltonian: Hamiltonian, unrestricted: bool | None) -> int:
    up, down = hamiltonian.nelec
    needs_two = up != down or hamiltonian.spin_dependent
    if needs_two and unrestricted is not None and not unrestricted:
        cause = f"nelec = ({up}, {down})" if up != down else "each spin has its own integrals"
        raise InputError(f"there is no restricted solution, since {cause}; leave unrestricted unset")
    return 2 if needs_two or unrestricted else 1
