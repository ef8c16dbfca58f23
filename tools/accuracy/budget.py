"""The error of each source in brpa_mpi/budget.py alone, over its share, on random systems.

One source keeps its allowance while all others get a thousandth of theirs. The reference is the
same calculation with that source tightened too. A figure below 1 shows that the slack is sound.
"""

import argparse
import sys
from collections import defaultdict
from contextlib import contextmanager, suppress

import numpy as np

from brpa_mpi import SolutionError, budget
from brpa_mpi.correlation.algorithms import PRODUCTION, create_algorithm
from brpa_mpi.correlation.request import Request
from brpa_mpi.models import chain, hydrogen, ring
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.space import ActiveSpace
from tests import systems

TIGHTER = 1e-3


def random_case(rng: np.random.Generator, large: bool):
    """A Hamiltonian and its channels. Most shortcuts begin at 100 sites."""
    if not large:
        size = int(rng.integers(2, 11))
        nelec, (strength, gap) = rng.integers(1, size, 2), 10 ** rng.uniform([-1, -2], [1, 0.5])
        case = systems.irregular(int(rng.integers(1 << 30)), size, nelec, strength, gap)
        return case.hamiltonian, case.channels()
    rounded = ring(102, rng.uniform(1.7, 2.5), rng.uniform(0, 0.1)).round(int(rng.integers(4, 7)))
    shaken = chain(104, 2.0, 0.2) + 0.1 * rng.normal(size=(104, 3))
    model = hydrogen(rounded if rng.random() < 0.6 else shaken)
    noise = 0.002 * systems.random_symmetric(rng, model.size)
    orbitals = Orbitals(*np.linalg.eigh(model.fock([np.eye(model.size) / 2]) + noise))
    orbitals.energy[:, model.size // 2 :] += 10 ** rng.uniform(-2, -0.5)
    return model, ActiveSpace(Team(), orbitals, model.nelec, 0).channels(orbitals)


@contextmanager
def tightened(sources):
    before = [source.slack for source in sources]
    for source in sources:
        source.slack *= TIGHTER
    try:
        yield
    finally:
        for source, slack in zip(sources, before, strict=True):
            source.slack = slack


def errors(name: str, hamiltonian, channels, request: Request):
    def energy(loose: budget.Source | None) -> float:
        with tightened([x for x in budget.ALGORITHMS[name] if x is not loose]):
            found = create_algorithm(name, hamiltonian, request, Runtime(Team()))(channels)
        return found.direct + found.exchange

    exact = energy(None)
    for source in budget.ALGORITHMS[name]:
        yield source.name, abs(energy(source) - exact) / (source.share * request.error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=60)
    parser.add_argument("--large", type=int, default=8)
    arguments, worst = parser.parse_args(), defaultdict(float)
    for seed in range(-arguments.small, arguments.large):
        rng = np.random.default_rng(abs(seed))
        hamiltonian, channels = random_case(rng, large=seed >= 0)
        error = 10 ** rng.uniform(-7.3, -6) * sum(hamiltonian.nelec)
        request = Request(str(rng.choice(["first-order", "ring", "ring"])), True, False, error)
        for name in PRODUCTION:
            with suppress(SolutionError):  # rounding can put the tightened run out of reach
                for source, ratio in errors(name, hamiltonian, channels, request):
                    worst[source] = max(worst[source], ratio)
    print("| Source | Largest error over its share |\n|---|---|")
    for source, ratio in worst.items():
        print(f"| {source} | {ratio:.2f} |")
    sys.exit(max(worst.values()) > 1)


if __name__ == "__main__":
    main()
