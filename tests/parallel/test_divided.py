"""Three-index arrays that are divided among nodes, which even and odd ranks pretend to be."""

import numpy as np
import pytest

from brpa_mpi import solve
from brpa_mpi.correlation.algorithms import cycle_cost
from brpa_mpi.parallel import divided, shared_memory
from brpa_mpi.parallel.launcher import mpi
from brpa_mpi.parallel.team import Team
from tests import systems
from tests.correlation.test_bands import molecule_like
from tests.correlation.test_local import water_workload
from tests.parallel.test_team import TwoNodes

VALUES = np.arange(7 * 5 * 130.0).reshape(7, 5, 130)


@pytest.fixture
def nodes(team, monkeypatch):
    monkeypatch.setattr(divided, "DIVIDE_ABOVE_BYTES", 0)
    yield (nodes := TwoNodes(team.comm))
    nodes.shared.release_unused()


def refuse(*_):
    raise mpi().Exception(mpi().ERR_WIN)


@pytest.mark.collective
@pytest.mark.parametrize("one_sided", [True, False])
def test_any_part_is_read_as_it_was_written(one_sided, nodes, monkeypatch):
    if not one_sided:
        monkeypatch.setattr(shared_memory, "_create_window", refuse)
    array = divided.team_array(nodes, VALUES.shape, np.float32)
    order = np.random.default_rng(0).permutation(35)
    scattered = np.unravel_index(order[nodes.slab(35)], (7, 5))
    array[scattered] = VALUES[scattered]
    array.publish()
    for index in (np.s_[:], 3, np.s_[:, 1:3], np.s_[2:2], scattered)[nodes.rank :]:
        assert np.array_equal(array[index], VALUES[index])
    if one_sided and nodes.size > 1:
        assert len(array._own) == -(-35 // nodes.size)
    del array
    nodes.shared.release_unused()
    assert not nodes.shared._windows


@pytest.mark.collective
@pytest.mark.parametrize("max_memory", [1.0, np.inf])
def test_batches_are_as_large_as_memory_allows(max_memory, nodes):
    lengths = []

    def batch_of(part):
        lengths.append(len(VALUES[part]))
        return VALUES[part]

    array = divided.from_batches(nodes, VALUES.shape, batch_of, max_memory)
    assert np.array_equal(array[:], VALUES)
    assert sum(lengths) == 7
    assert max(lengths) <= 2 if nodes.size > 1 and max_memory == 1 else lengths == [7]


@pytest.mark.collective
@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("method", "algorithm"),
    [
        ("rpa+sosex", "local"),
        ("rpa+sosex", "quintic"),
        ("rpa+ac-sosex", "auto"),
        ("brpa", "quintic"),
    ],
)
def test_the_energy_is_that_of_one_rank(method, algorithm, nodes, monkeypatch):
    model, options = systems.cluster(1, 9), {"tol": 1e-5, "max_memory": 1000}
    if method == "rpa+sosex":  # large enough for single precision
        model, levels, _ = molecule_like(1, 0.005, 30, 10)
        options["orbitals"] = levels, np.eye(len(levels))
    energies = []
    for team in (Team(), nodes):
        monkeypatch.setattr("brpa_mpi.api.team_of", lambda _, team=team: team)
        energies.append(solve(model, method, algorithm, **options).e_corr)
    assert energies[1] == pytest.approx(energies[0], abs=1e-10)


@pytest.mark.parametrize("algorithm", ["quintic", "local"])
def test_the_plan_divides_the_integrals_of_a_large_molecule(algorithm):
    work = water_workload(96)
    vertex = 8 * work.pairs * work.size
    for step in cycle_cost(algorithm, work):
        assert step.shared_bytes < vertex / 4 < vertex < step.split_bytes
