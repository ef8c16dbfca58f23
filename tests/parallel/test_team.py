import numpy as np
import pytest

from brpa_mpi import InputError, solve
from brpa_mpi.errors import Interrupted
from brpa_mpi.parallel import shared_memory
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime, Sums
from brpa_mpi.parallel.team import Team, team_of
from brpa_mpi.parallel.threads import cores_per_rank, fitted_threads
from tests import systems

pytestmark = pytest.mark.collective


class TwoNodes(Team):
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


@pytest.mark.parametrize("length", [3, 2000], ids=["copied", "shared"])
def test_a_shared_array_is_filled_in_parts_and_refilled(length, any_team):
    values = np.arange(14.0 * length).reshape(2, 7, length)
    array, own = any_team.shared.zeros(values.shape), np.s_[:, any_team.slab(7)]
    array[own] = values[own]
    assert (any_team.shared.add_up(array) == values).all()
    any_team.shared.synchronise(array)
    array[own] = -values[own]
    wanted = any_team.rank % 2
    assert (any_team.shared.assemble(array, own, wanted)[wanted] == -values[wanted]).all()
    assert (any_team.shared.assemble(array, own) == -values).all()


@pytest.mark.mpi(min_size=2)
def test_a_shared_array_exists_once_and_lives_while_any_view_does(team):
    shared = team.shared
    shared.release_unused()
    before = len(shared._windows)
    view = shared.zeros((2000,))[5:]
    if team.is_root:
        view[0] = 7
    shared.synchronise(view)
    assert view[0] == 7
    view = view if team.is_root else None
    shared.release_unused()
    assert len(shared._windows) == before + 1
    del view
    shared.release_unused()
    assert len(shared._windows) == before


def test_ranks_take_copies_where_mpi_cannot_share_memory(team, monkeypatch):
    from mpi4py import MPI

    def refuse(*_):
        raise MPI.Exception(MPI.ERR_INTERN)

    model = systems.cluster(1, 24)
    expected = solve(model, "rpa+sosex", "cubic").e_tot
    monkeypatch.setattr(shared_memory, "_allocate_window", refuse)
    comm = MPI.COMM_WORLD.Dup()
    assert solve(model, "rpa+sosex", "cubic", comm=comm).e_tot == pytest.approx(expected, abs=1e-9)
    comm.Free()


def test_a_team_is_freed_with_its_communicator():
    from mpi4py import MPI

    made = []
    for _ in range(700 if MPI.COMM_WORLD.size == 2 else 3):  # MPICH has 2,048 communicators
        comm = MPI.COMM_WORLD.Split(0)
        made.append(team_of(comm))
        assert made[-1].total(1) == comm.size
        comm.Free()
    assert not any(team.comm for team in made)


@pytest.mark.parametrize(("size", "split"), [(2, True), (75, True), (75, False)])
def test_matrices_in_parts_against_whole_ones(size, split, any_team):
    rows = Rows(any_team, size, split)
    whole = np.random.default_rng(0).normal(size=(4, size, size)) + 2 * size**0.5 * np.eye(size)
    part = rows.part(whole)
    assert (rows.whole(part) == whole).all()
    assert (rows.transposed(part) == rows.part(whole.mT)).all()
    assert (rows.diagonal(part) == whole.diagonal(0, 1, 2)).all()
    assert rows.dot(part, part) == pytest.approx(np.vdot(whole, whole))
    assert rows.reduce_scatter(whole) == pytest.approx(any_team.size * part)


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
    pending, saved, rows = [], [], Rows(team, 40)
    matrices = np.arange(3200.0).reshape(2, 40, 40) % 7

    def collect():
        total = sum(2.0 ** pending.pop() for _ in range(len(pending)))
        return Sums(np.array([total], float), rows.reduce_scatter(total * matrices))

    def last_rank_stops():
        return team.rank == team.size - 1

    runtime = Runtime(team, wants_stop=last_rank_stops, save_partial=saved.append)
    with pytest.raises(Interrupted):
        runtime.sum_over("powers", count, pending.append, collect)
    assert saved[-1].total[0] == (2.0 ** np.flatnonzero(saved[-1].done)).sum() > 0
    resumed = Runtime(team, resume_from=saved[-1], save_partial=saved.append, checkpoint_seconds=0)
    sums = resumed.sum_over("powers", count, pending.append, collect)
    assert sums.energies[0] == 2.0**count - 1
    assert (sums.matrices == sums.energies[0] * rows.part(matrices)).all()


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
