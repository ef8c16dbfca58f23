"""The four functions of linalg on each of their paths, against NumPy on whole matrices.

CI sets BRPA_TEST_SCALAPACK, which makes a missing library a failure instead of a skip.
"""

import math
import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from brpa_mpi import InputError, solve
from brpa_mpi.parallel import linalg, placement, scalapack, scalapack_library, threads
from brpa_mpi.parallel.placement import Placement, grid_shape
from brpa_mpi.parallel.resources import cpu_quota
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team
from tests import systems

pytestmark = pytest.mark.collective


@pytest.fixture
def setting(monkeypatch):
    """Sets BRPA_SCALAPACK, and forgets what was chosen before."""

    def use(value):
        monkeypatch.setenv("BRPA_SCALAPACK", value)
        monkeypatch.setattr(scalapack_library, "_settings", {})
        monkeypatch.setattr(scalapack_library, "_choices", {})

    return use


@pytest.fixture
def forced(setting, team):
    """The ScaLAPACK routines that this rank has called."""
    if team.size == 1:
        pytest.skip("a grid needs several ranks")
    if not scalapack_library.choice(team).paths and not os.environ.get("BRPA_TEST_SCALAPACK"):
        pytest.skip("needs ScaLAPACK")
    setting("force:" + os.environ.get("BRPA_SCALAPACK", ""))
    called, call = [], scalapack.Grid._call
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scalapack.Grid, "_call", lambda *x: called.append(x[1]) or call(*x))
        yield called


@pytest.fixture(params=["serial", "threads", "scalapack"])
def path(request, setting, monkeypatch):
    if request.param == "scalapack":
        return request.getfixturevalue("forced")
    setting("off")
    monkeypatch.setattr(placement, "LARGE_SIZE", 0 if request.param == "threads" else 1000)
    return None


def random_matrices(count, size, dtype):
    real, imaginary = np.random.default_rng(size).normal(size=(2, count, size, size)) / size**0.5
    return (real + 1j * imaginary if dtype is complex else real).astype(dtype)


@pytest.mark.parametrize(
    ("count", "size", "dtype", "split"),
    [
        (1, 1, float, True),
        (1, 7, float, False),
        (1, 150, float, True),
        (2, 37, float, True),
        (7, 41, np.float32, True),
        (1, 70, complex, True),
    ],
)
def test_against_whole_matrices(count, size, dtype, split, path, team):
    rows, error = Rows(team, size, split), 3000 * float(np.finfo(dtype).eps)
    noise = random_matrices(count, size, dtype)
    # Shuffled rows need pivots.
    general = np.roll(noise + 4 * np.eye(size, dtype=dtype), 3, axis=1)
    hermitian = noise + noise.conj().mT
    levels = np.linalg.eigvalsh(hermitian)
    given = rows.part(hermitian).copy()

    values, vectors = linalg.eigh(rows, given)
    assert (given == rows.part(hermitian)).all() and vectors.dtype == dtype
    assert np.abs(values - levels).max() < error
    assert np.abs(hermitian @ vectors - vectors * values[:, None]).max() < error
    assert np.abs(vectors.conj().mT @ vectors - np.eye(size)).max() < error

    inverses = linalg.inverses(rows, rows.part(general))
    assert inverses.dtype == dtype
    assert np.abs(rows.whole(inverses) @ general - np.eye(size)).max() < error
    logarithms = linalg.log_determinants(rows, rows.part(general))
    assert logarithms == pytest.approx(np.linalg.slogdet(general)[1], abs=error * size)

    for sign in (1, -1):
        lowest = sign * 0.01 * (-1) ** np.arange(count)
        shifts = (lowest - levels[:, 0])[:, None, None] * np.eye(size)
        shifted = rows.part((hermitian + shifts).astype(dtype))
        assert (linalg.is_positive_definite(rows, shifted) == (lowest > 0)).all()
        expected = np.log(np.abs(levels - levels[:, :1] + lowest[:, None])).sum(axis=1)
        assert linalg.log_determinants(rows, shifted, True) == pytest.approx(
            expected, abs=100 * error
        )
    if path is not None and count == 1 < size:
        assert {"potrf", "getrf", "getri"} <= set(team.broadcast(path))
        assert ("syevd" in team.broadcast(path)) == (dtype is float)


def test_scalapack_alone_solves_degenerate_levels(forced, team, monkeypatch):
    monkeypatch.setattr(linalg._Lapack, "eigh", None)
    ring, rows = np.roll(np.eye(90), 1, axis=0), Rows(team, 90)
    values, _ = linalg.eigh(rows, rows.part(ring + ring.T)[None])
    assert values[0] == pytest.approx(np.sort(2 * np.cos(np.arange(90) * np.pi / 45)), abs=1e-13)


@pytest.mark.parametrize("fault", [lambda w, z: (w + 1e-8, z), lambda w, z: (w, 0 * z)])
def test_lapack_repeats_what_scalapack_gets_wrong(fault, forced, team, monkeypatch):
    solve_on_grid, rows = scalapack.Grid.eigh, Rows(team, 20)
    monkeypatch.setattr(scalapack.Grid, "eigh", lambda *x: fault(*solve_on_grid(*x)))
    values, vectors = linalg.eigh(rows, rows.part(np.diag(np.arange(20.0)))[None])
    assert (values == np.arange(20)).all() and (np.abs(vectors) == np.eye(20)).all()


def test_a_nan_never_reaches_a_grid(forced, team):
    rows, matrix = Rows(team, 20), np.eye(20)
    matrix[19, 19] = np.nan
    assert np.isnan(linalg.log_determinants(rows, rows.part(matrix)[None])).all() and not forced


def test_an_energy_on_every_path(path, team):
    model = systems.cluster(1, 15)
    alone = team.on_root(lambda: solve(model, "rpa", comm=scalapack.mpi().COMM_SELF).e_tot)
    assert solve(model, "rpa", verify=True).e_tot == pytest.approx(alone, abs=1e-9)


def test_small_matrices_have_the_same_bits_on_any_ranks(setting, team):
    setting("")
    noise = random_matrices(2, 100, float)
    for function in (linalg.eigh, linalg.log_determinants):
        rows, matrices = Rows(team, 100), noise + noise.mT
        expected = function(Rows(Team(), 100), matrices)
        np.testing.assert_equal(tuple(function(rows, rows.part(matrices))), tuple(expected))
    assert not scalapack_library._choices  # nothing was looked for


def test_a_grid_holds_each_element_once(team):
    rows, matrix = Rows(team, 301), np.arange(301.0**2).reshape(1, 301, 301)
    for shape in ((1, team.size), (team.size, 1), grid_shape(301, team.size, forced=True)):
        places, back = Placement(rows, 1, shape), np.zeros((1, len(rows), 301))
        own = places.from_rows(rows.part(matrix))
        assert (own == matrix[0][np.ix_(*places.own_indices())]).all()
        assert team.total(own.size) == matrix.size and own.size < 1.3 * matrix.size / math.prod(
            shape
        )
        places.to_rows(own, back)
        assert (back == rows.part(matrix)).all()


@pytest.mark.parametrize(
    ("size", "ranks", "shape"),
    [
        (700, 64, (1, 1)),
        (5000, 3, (1, 1)),
        (1050, 7, (2, 3)),
        (1050, 1024, (5, 5)),
        (10002, 1024, (32, 32)),
    ],
)
def test_grids_are_used_only_where_they_win(size, ranks, shape):
    assert grid_shape(size, ranks) == shape
    with_it, without = (linalg.diagonalisation_flops(size, ranks, 4, x) for x in (True, False))
    assert with_it == without if shape == (1, 1) else with_it < without


@pytest.mark.mpi(min_size=2)
def test_a_bound_rank_with_one_thread_takes_its_neighbours_cores(team):
    before = os.sched_getaffinity(0)
    cores = sorted(set().union(*team.gather(before)))
    own = {cores[team.rank % len(cores)]}
    with threads._bound_to(own), threadpool_limits(1):
        expected = int(max(1, min(team.size, len(cores), cpu_quota()))) if team.is_root else 1
        with threads.pooled_cores(team, team.is_root):
            assert max(x["num_threads"] for x in threadpool_info()) == expected
            assert len(os.sched_getaffinity(0)) >= expected
        assert os.sched_getaffinity(0) == own
        assert max(x["num_threads"] for x in threadpool_info()) == 1
    assert os.sched_getaffinity(0) == before


@pytest.mark.parametrize(
    "content",
    [None, b"", b"\0libmpi.so.12\0", b"\0libmpi.so.40\0ompi_mpi_comm_world", b"\0libmpi.so.7\0"],
)
def test_an_unusable_library_is_passed_over_unless_forced(content, setting, folder, team, caplog):
    if content is not None:
        team.on_root(lambda: Path("libscalapack.so").write_bytes(content))
    setting(str(folder / "libscalapack.so"))
    assert not scalapack_library.choice(team).paths
    assert ("libscalapack.so" in caplog.text) == team.is_root
    setting(f"force:{folder}/libscalapack.so")
    with pytest.raises(InputError, match=r"cannot be used.*libscalapack\.so"):
        scalapack_library.choice(team)


def test_the_library_of_another_mpi_is_never_loaded(setting, team):
    other = "mpich" if scalapack.mpi().get_vendor()[0] == "Open MPI" else "openmpi"
    found = [path for path in scalapack_library._installed() if other in path.name]
    if not found:
        pytest.skip(f"needs Debian's ScaLAPACK for {other}")
    setting(str(found[0]))
    assert "is not built for" in scalapack_library.choice(team).note
    assert found[0].name not in Path("/proc/self/maps").read_text()
