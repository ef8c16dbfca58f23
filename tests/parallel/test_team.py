import numpy as np
import pytest

from brpa_mpi import InputError, parallel, solve
from brpa_mpi.errors import Interrupted
from brpa_mpi.runtime import Runtime
from brpa_mpi.threads import cores_per_rank, fitted_threads
from tests import systems

pytestmark = pytest.mark.collective


class TwoNodes(parallel.Team):
    """Even and odd ranks pretend to be on different nodes."""

    def _split_by_node(self):
        return self.comm.Split(self.rank % 2, self.rank)


@pytest.fixture(params=["one node", "two nodes"])
def any_team(request, team):
    return team if request.param == "one node" else TwoNodes(team.comm)


def test_messages_are_cut_into_pieces(any_team):
    values = np.arange(25_003.0)
    assert (any_team.sum(values.copy()) == any_team.size * values).all()
    for shared in (False, True):
        found = any_team.on_root(lambda: {"values": values[::-1].copy()}, shared)
        assert (found["values"] == values[::-1]).all()


def test_a_shared_array_is_filled_in_parts_and_refilled(any_team):
    array, mine = any_team.shared_zeros((2000,)), any_team.slab(2000)
    array[mine] = np.arange(2000)[mine]
    assert (any_team.assemble(array) == np.arange(2000)).all()
    with any_team.refilling(array):
        array[mine] = -np.arange(2000)[mine]
    assert (array == -np.arange(2000)).all()


@pytest.mark.mpi(min_size=2)
def test_a_shared_array_exists_once_and_lives_while_any_view_does(team):
    team.release_unused()
    before = len(team._windows)
    view = team.shared_zeros((2000,))[5:]
    if team.is_root:
        view[0] = 7
    team.barrier()
    assert view[0] == 7
    view = view if team.is_root else None
    team.release_unused()
    assert len(team._windows) == before + 1
    del view
    team.release_unused()
    assert len(team._windows) == before


@pytest.mark.parametrize("algorithm", ["cubic", "quintic"])
def test_a_calculation_across_nodes(algorithm, team, monkeypatch):
    model = systems.cluster(1, 15)
    expected = solve(model, "brpa", algorithm, 1e-5)
    monkeypatch.setattr("brpa_mpi.api.team_of", lambda _: TwoNodes(team.comm))
    found = solve(model, "brpa", algorithm, 1e-5)
    assert found.e_tot == pytest.approx(expected.e_tot, abs=1e-9)
    assert len(found.rank_seconds) == team.size
    assert (min(found.rank_bytes) > 0) == (team.size > 1)


def test_an_error_on_rank_0_is_raised_on_all(team):
    def fail():
        raise InputError("only rank 0 sees this")

    with pytest.raises(InputError, match="only rank 0"):
        team.on_root(fail)


@pytest.mark.mpi(min_size=2)
def test_ranks_with_different_arguments_are_refused(team):
    with pytest.raises(InputError, match="different arguments"):
        solve(systems.cluster(0), "mp2" if team.is_root else "rpa")


@pytest.mark.parametrize("count", [1, 40])
def test_a_loop_stopped_by_one_rank_resumes_to_the_same_sum(count, team):
    pending, saved = [], []

    def collect():
        return np.array([sum(2.0 ** pending.pop() for _ in range(len(pending)))])

    def last_rank_stops():
        return team.rank == team.size - 1

    runtime = Runtime(team, wants_stop=last_rank_stops, save_partial=saved.append)
    with pytest.raises(Interrupted):
        runtime.sum_over("powers", count, pending.append, collect)
    assert saved[-1].total[0] == (2.0 ** np.flatnonzero(saved[-1].done)).sum() > 0
    resumed = Runtime(team, resume_from=saved[-1], save_partial=saved.append, checkpoint_seconds=0)
    assert resumed.sum_over("powers", count, pending.append, collect)[0] == 2.0**count - 1


def test_threads_are_fitted_unless_the_user_set_them(team, monkeypatch):
    from threadpoolctl import threadpool_limits

    for name in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    many = cores_per_rank(team) + 1
    with threadpool_limits(many):
        with fitted_threads(team) as threads:
            assert threads == many - 1
        monkeypatch.setenv("OMP_NUM_THREADS", str(many))
        with fitted_threads(team) as threads:
            assert threads == many
