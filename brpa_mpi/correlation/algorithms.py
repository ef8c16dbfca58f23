"""The table of algorithms, and the choice that `auto` makes."""

from collections.abc import Sequence

from brpa_mpi import budget
from brpa_mpi.correlation.exchange.cubic import Cubic
from brpa_mpi.correlation.exchange.cubic_cost import loading_time
from brpa_mpi.correlation.exchange.local.algorithm import Local
from brpa_mpi.correlation.exchange.quartic import Quartic
from brpa_mpi.correlation.exchange.quintic import Quintic
from brpa_mpi.correlation.exchange.sparse.algorithm import Sparse
from brpa_mpi.correlation.exchange.sparse.cost import holds_whole_potentials
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.explicit import ExplicitPairs
from brpa_mpi.correlation.pairs.laplace import LaplacePairs
from brpa_mpi.correlation.paper.contour import Contour
from brpa_mpi.correlation.paper.conventional import Conventional
from brpa_mpi.correlation.periodic.crystal import CrystalQuintic
from brpa_mpi.correlation.periodic.crystal_pairs import CrystalPairs
from brpa_mpi.correlation.periodic.electron_gas import GasPairs, PlaneWaves
from brpa_mpi.correlation.periodic.lattice import LatticeCubic
from brpa_mpi.correlation.periodic.lattice_pairs import LatticePairs
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.screening.acfd import acfd_energy
from brpa_mpi.correlation.screening.survey import survey
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.crystal import CrystalHamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.lattice import LatticeHamiltonian
from brpa_mpi.hamiltonian.periodic import PeriodicHamiltonian
from brpa_mpi.hamiltonian.plane_waves import ElectronGas
from brpa_mpi.parallel.runtime import Runtime

PRODUCTION: dict[str, type[Algorithm]] = {
    "cubic": Cubic,
    "quartic": Quartic,
    "sparse": Sparse,
    "quintic": Quintic,
    "local": Local,
}
PAPER: dict[str, type[Algorithm]] = {"conventional": Conventional, "contour": Contour}
# Each kind of periodic Hamiltonian has one algorithm, which `auto` takes.
PERIODIC: dict[str, type[Algorithm]] = {
    "k-cubic": LatticeCubic,
    "k-quintic": CrystalQuintic,
    "plane-waves": PlaneWaves,
}
BY_NAME = PRODUCTION | PAPER | PERIODIC
# What `auto` chooses from; the first wins a tie. `local` runs on a grid too, but gains nothing.
_FOR_GRIDS, _FOR_THREE_INDEX = ("cubic", "quartic", "sparse", "quintic"), ("quintic", "local")


def cycle_cost(name: str, workload: Workload) -> list[Cost]:
    """The steps of one evaluation of the correlation."""
    return BY_NAME[name].cost(workload) if workload.counts else []


def choose_algorithm(name: str, workload: Workload) -> str:
    """Check `name`, or resolve `auto`. The ranks must play no part in the answer."""
    if isinstance(workload.hamiltonian, PeriodicHamiltonian):
        return _periodic_algorithm(name, workload)
    if not workload.on_grid and name not in ("auto", *_FOR_THREE_INDEX):
        raise InputError(
            f"algorithm {name} needs a grid Hamiltonian, with (ii|jj) terms alone; "
            "three-index integrals take quintic, local or auto"
        )
    if name in PAPER and workload.request.amplitudes == "adiabatic":
        raise InputError(f"the paper defines no {name} algorithm for rpa+ac-sosex; use auto")
    if name == "auto":
        candidates = list(_FOR_GRIDS if workload.on_grid else _FOR_THREE_INDEX)
        # Where cubic has a fast V, it is about as quick, and its memory falls with the ranks.
        fast = workload.on_grid and workload.hamiltonian.kernel.name != "dense"
        if fast and holds_whole_potentials(workload):
            candidates.remove("sparse")
        return min(candidates, key=lambda name: _expected_time(name, workload))
    return name


def _periodic_algorithm(name: str, workload: Workload) -> str:
    if name != "auto":
        raise InputError(f"algorithm {name} is for finite systems; a periodic one takes auto")
    if workload.request.amplitudes == "adiabatic":
        raise InputError("rpa+ac-sosex has no periodic form here; take rpa+sosex")
    if isinstance(workload.hamiltonian, LatticeHamiltonian):
        return "k-cubic"
    return "k-quintic" if isinstance(workload.hamiltonian, CrystalHamiltonian) else "plane-waves"


def _expected_time(name: str, workload: Workload) -> float:
    steps = cycle_cost(name, workload)
    return sum(step.total for step in steps) + (loading_time(workload) if name == "cubic" else 0)


def create_algorithm(
    name: str, hamiltonian: Hamiltonian, request: Request, runtime: Runtime
) -> Algorithm:
    return BY_NAME[name](hamiltonian, request, runtime)


def _pairs(hamiltonian: Hamiltonian, channels: Sequence[Channel], runtime: Runtime) -> Pairs:
    if isinstance(hamiltonian, GridHamiltonian):
        return LaplacePairs(channels, runtime)
    if isinstance(hamiltonian, LatticeHamiltonian):
        return LatticePairs(hamiltonian, channels, runtime)
    if isinstance(hamiltonian, CrystalHamiltonian):
        return CrystalPairs(hamiltonian, channels, runtime)
    if isinstance(hamiltonian, ElectronGas):
        return GasPairs(hamiltonian, channels, runtime)
    return ExplicitPairs(hamiltonian, channels, runtime)


def opposite_spin_energy(
    algorithm: Algorithm, channels: Sequence[Channel], found: Correlation
) -> float:
    """The part of the direct energy between unlike spins. Collective."""
    if len(channels) == 1:
        return found.direct / 2 if channels[0].weight == 2 else 0.0
    if found.opposite_spin is not None:
        return found.opposite_spin
    # The paper's algorithms never hold the spins apart, so steps 1 and 2 are run for it.
    pairs = _pairs(algorithm.hamiltonian, channels, algorithm.runtime)
    amplitudes = algorithm.solver(pairs, algorithm.request, 0.0)
    assert amplitudes.opposite_spin is not None
    return amplitudes.opposite_spin


def verified_direct_energy(
    hamiltonian: Hamiltonian, channels: Sequence[Channel], request: Request, runtime: Runtime
) -> float:
    """The direct RPA energy by the frequency integral: cubic on a grid. Collective."""
    if not channels:
        return 0.0
    pairs, kernel = (
        _pairs(hamiltonian, channels, runtime),
        hamiltonian.transfer_kernel(runtime.team),
    )
    coupling = survey(pairs, kernel, screened=True)
    error = budget.relative_error(budget.CHECK.allowed(request.error), coupling.energy)
    return acfd_energy(pairs, kernel, coupling, error)
