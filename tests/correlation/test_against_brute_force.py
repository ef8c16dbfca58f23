"""Every algorithm against full spin-orbital amplitudes. Errors are in units of tol."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from brpa_mpi import GridHamiltonian
from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.request import Request
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ring
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from tests import systems

collective = pytest.mark.collective

PRODUCTION = ("cubic", "quartic", "sparse", "quintic")
SYSTEMS = {
    "open shell": lambda: systems.irregular(1),
    "closed shell": lambda: systems.irregular(2, 8, (3, 3), restricted=True),
    "empty spin": lambda: systems.irregular(5, nelec=(2, 0)),
    "full spin": lambda: systems.irregular(6, nelec=(7, 3)),
    "two sites": lambda: systems.irregular(7, 2, (1, 1), restricted=True),
    "hubbard U = 8t": lambda: systems.hubbard_ring(10, 8.0, np.random.default_rng(8)),
    "gap 1e-4": lambda: systems.irregular(4, gap=1e-4),
}


@cache
def system(name):
    return SYSTEMS[name]()


@pytest.mark.parametrize("tol", [1e-5, 1e-8])
@pytest.mark.parametrize("algorithm", PRODUCTION)
@pytest.mark.parametrize("amplitudes", ["first-order", "ring"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[collective] * ("gap" not in name)) for name in SYSTEMS]
)
def test_energies_and_sigma(name, amplitudes, algorithm, tol):
    in_energy, in_sigma = system(name).errors(algorithm, amplitudes, tol)
    assert in_energy < 1
    assert in_sigma < 1


@pytest.mark.parametrize("algorithm", PRODUCTION)
@pytest.mark.parametrize("amplitudes", ["first-order", "ring", "adiabatic"])
@pytest.mark.parametrize("name", ["open shell", "closed shell", "empty spin", "hubbard U = 8t"])
@collective
def test_energies_alone(name, amplitudes, algorithm):
    assert system(name).errors(algorithm, amplitudes, 1e-8, sigma=False)[0] < 1


@pytest.mark.parametrize("algorithm", ["conventional", "contour"])
@pytest.mark.parametrize("amplitudes", ["first-order", "ring"])
@pytest.mark.parametrize("name", ["open shell", "closed shell", "full spin", "two sites"])
@collective
def test_the_papers_algorithms(name, amplitudes, algorithm):
    for tol in (1e-5, 1e-8):
        assert max(system(name).errors(algorithm, amplitudes, tol)) < 1


@pytest.mark.parametrize("algorithm", [*PRODUCTION, "conventional", "contour"])
@collective
def test_the_error_falls_with_tol(algorithm):
    tols = np.array([1e-4, 1e-6, 1e-8])
    errors = tols * [system("open shell").errors(algorithm, "ring", tol)[1] for tol in tols]
    assert (errors[1:] < errors[:-1] / 3).all()


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("amplitudes", ["first-order", "ring", "adiabatic"])
@collective
def test_three_index_integrals(amplitudes, restricted):
    case = systems.factorised(3, nelec=(3, 3) if restricted else (3, 2), restricted=restricted)
    assert case.errors("quintic", amplitudes, 1e-8, sigma=False)[0] < 1
    if amplitudes != "adiabatic":
        assert max(case.errors("quintic", amplitudes, 1e-8)) < 1


def _on_lattice(*arguments, **options):
    return hubbard(lattice(*arguments, **options), 1.0, v=0.4, v_range=9, spin=2)


KERNELS = {
    "circulant": ("fft", lambda: hydrogen(ring(12), spin=2)),
    "coprime factors": ("fft", lambda: hydrogen(ring(18), spin=2)),
    "toeplitz": ("fft", lambda: hydrogen(chain(11))),
    "two in a cell": ("fft", lambda: hydrogen(ring(12, alternation=0.1), charge=1)),
    "vacancies": ("fft", lambda: _on_lattice("honeycomb", (3, 2), (True, False), vacancies=[1, 8])),
    "three axes": ("fft", lambda: _on_lattice("cubic", (2, 3, 2))),
    "sparse": ("sparse", lambda: hubbard(lattice("chain", 13), 2.0, v=0.5)),
    "on site": ("diagonal", lambda: hubbard(lattice("chain", 9), 2.0)),
}


@pytest.mark.parametrize("name", KERNELS)
@collective
def test_cubic_exchange_with_each_kernel(name):
    kind, build = KERNELS[name]
    case = systems.on_sites(build(), seed=3)
    assert case.hamiltonian.kernel.name == kind
    assert max(case.errors("cubic", "ring", 1e-7)) < 1
    assert case.errors("cubic", "ring", 1e-7, sigma=False)[0] < 1


@pytest.mark.parametrize("seed", range(8))
def test_random_couplings_gaps_and_fillings(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 9))
    nelec = tuple(rng.integers(1, size, 2))
    case = systems.irregular(seed, size, nelec, 10 ** rng.uniform(-2, 1), 10 ** rng.uniform(-2, 1))
    for algorithm in PRODUCTION:
        assert case.errors(algorithm, "ring", 10 ** rng.uniform(-9, -4), sigma=False)[0] < 1


@pytest.mark.parametrize("algorithm", PRODUCTION)
def test_a_soft_mode_near_the_instability(algorithm):
    """Two sites with U < V are stable while the gap exceeds 2 (V - U)."""
    hamiltonian = GridHamiltonian([[0, -1], [-1, 0]], [[0.5, 1], [1, 0.5]], (1, 1))
    case = systems.on_sites(hamiltonian, seed=0, gap=1.01, restricted=True, noise=0)
    assert max(case.errors(algorithm, "ring", 1e-7)) < 1


def test_the_times_of_a_rough_cycle_do_not_serve_a_later_one():
    system = systems.irregular(0, 40, (20, 20), 0.3, restricted=True)
    request = Request("ring", exchange=True, sigma=True, error=6e-5)
    rough = replace(request, error=100 * request.error, early=True)
    algorithm = create_algorithm("quartic", system.hamiltonian, rough, Runtime(Team()))
    algorithm(system.channels())
    few, algorithm.request = algorithm.sizes["times"], request
    found = algorithm(system.channels())
    assert algorithm.sizes["times"] > few
    assert found.exchange == pytest.approx(system.exact("ring").exchange, abs=request.error)
