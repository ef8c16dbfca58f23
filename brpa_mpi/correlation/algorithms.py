"""The table of algorithms, and the choice that `auto` makes. Each is imported when it runs."""

from collections.abc import Sequence
from importlib import import_module

from brpa_mpi.correlation.cost import Workload, cycle_cost
from brpa_mpi.correlation.interface import Algorithm, Channel, Request
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.parallel.runtime import Runtime

PRODUCTION = ("cubic", "quartic", "quintic")
PAPER = ("conventional", "contour")


def choose_algorithm(name: str, workload: Workload) -> str:
    """Check `name`, or resolve `auto`. The ranks must play no part in the answer."""
    if not workload.on_grid:
        if name not in ("auto", "quintic"):
            raise InputError(
                f"algorithm {name} needs a grid Hamiltonian, with (ii|jj) terms alone; "
                "three-index integrals take quintic or auto"
            )
        return "quintic"
    if name in PAPER and workload.request.amplitudes == "adiabatic":
        raise InputError(f"the paper defines no {name} algorithm for rpa+ac-sosex; use auto")
    if name == "auto":
        return min(PRODUCTION, key=lambda name: sum(s.total for s in cycle_cost(name, workload)))
    return name


def create_algorithm(
    name: str, hamiltonian: Hamiltonian, request: Request, runtime: Runtime
) -> Algorithm:
    module = import_module(
        f"brpa_mpi.correlation.{'paper' if name in PAPER else 'exchange'}.{name}"
    )
    return getattr(module, name.capitalize())(hamiltonian, request, runtime)


def verified_direct_energy(
    hamiltonian: Hamiltonian, channels: Sequence[Channel], request: Request, runtime: Runtime
) -> float:
    """The direct RPA energy by the frequency integral: cubic on a grid. Collective."""
    from brpa_mpi.correlation.pairs.explicit import ExplicitPairs
    from brpa_mpi.correlation.pairs.laplace import LaplacePairs, Pairs
    from brpa_mpi.correlation.screening.acfd import acfd_energy
    from brpa_mpi.correlation.screening.amplitude_solver import relative_error
    from brpa_mpi.correlation.screening.survey import survey

    if not channels:
        return 0.0
    pairs: Pairs
    if isinstance(hamiltonian, GridHamiltonian):
        pairs = LaplacePairs(channels, runtime)
    else:
        pairs = ExplicitPairs(hamiltonian, channels, runtime)
    coupling = survey(pairs, hamiltonian.kernel, screened=True)
    error = relative_error(0.03 * request.error, coupling.energy)
    return acfd_energy(pairs, hamiltonian.kernel, coupling, error)
