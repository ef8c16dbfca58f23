import math

import numpy as np
import pytest

from brpa_mpi import FactorisedHamiltonian, GridHamiltonian, InputError, solve
from brpa_mpi.formats.xyz import read_xyz
from brpa_mpi.hamiltonian.factorised import decompose
from brpa_mpi.hamiltonian.layout import coprime_factors, radices, transform_length
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ppp, ring
from tests import systems
from tests.launch import JOBS
from tests.operators import check_operator

EYE = np.eye(2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 1], [2, 0]], EYE, 2), r"h is not symmetric: h\[0, 1\]"),
        ((EYE, [[1, np.nan], [np.nan, 1]], 2), "v is not finite"),
        ((EYE, np.eye(3), 2), "v must be 2 x 2"),
        ((np.ones(2), EYE, 2), "square"),
        ((EYE * 1j, EYE, 2), "complex"),
        (("h", EYE, 2), "not an array of numbers"),
        ((EYE, EYE, (3, 0)), "impossible"),
        ((EYE, EYE, (1, -1)), "impossible"),
        ((EYE, EYE, 1.5), "whole number"),
        ((EYE, EYE, 2, np.inf), "e0 is not finite"),
    ],
)
def test_bad_matrices(arguments, cause):
    with pytest.raises(InputError, match=cause):
        GridHamiltonian(*arguments)


def test_the_callers_arrays_are_copied():
    h = np.eye(2)
    hamiltonian = GridHamiltonian(h, h, 2)
    h[0, 0] = 5
    assert hamiltonian.h[0, 0] == hamiltonian.v[0, 0] == 1


def from_file(name):
    return ppp(read_xyz(JOBS / name)[0].positions)


def rotated_lattice():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    positions = lattice("cubic", (4, 3, 3), bond=2.0, vacancies=[5, 20]).positions @ rotation
    return hydrogen(np.random.default_rng(1).permutation(positions))


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        ("fft", lambda: hydrogen(ring(34))),
        ("fft", lambda: hydrogen(ring(30))),
        ("fft", lambda: hydrogen(chain(21, alternation=0.1))),
        ("fft", lambda: hydrogen(lattice("square", (4, 5), True, 2.0, vacancies=range(15, 20)))),
        ("fft", lambda: ppp(lattice("honeycomb", (3, 4), True, 2.6))),
        ("fft", lambda: ppp(lattice("honeycomb", (18, 3), True, 2.6, vacancies=[4]))),
        ("fft", lambda: from_file("flake.xyz")),
        ("fft", lambda: from_file("pentacene.xyz")),
        ("fft", rotated_lattice),
        ("dense", lambda: from_file("c60.xyz")),
        ("dense", lambda: systems.cluster(0, 24)),
        ("sparse", lambda: hubbard(lattice("square", 6), 4, v=1)),
    ],
)
def test_structure_is_found_and_applies_v(kind, build):
    kernel = build().kernel
    assert kernel.name == kind
    check_operator(kernel, np.float64, 1e-8)
    check_operator(kernel, np.float32, 1e-4)
    plan = kernel.plan(3)
    for seed in range(2):  # a plan must survive its own use
        rows = np.random.default_rng(seed).normal(size=(3, kernel.size, 2)) @ [1, 1j]
        plan.source[:, : kernel.size] = rows
        assert plan.apply()[:, : kernel.size] == pytest.approx(rows @ kernel.matrix, abs=1e-8)


def test_every_axis_gets_a_transform_in_short_passes():
    for extent in range(1, 600):
        for periodic in (True, False):
            length = transform_length(extent, periodic)
            assert length >= 2 * extent - 1 or (periodic and length == extent)
            factors = coprime_factors(length)
            assert math.lcm(*factors) == math.prod(factors) == length
            assert all(math.prod(radices(x)) == x and max(radices(x)) <= 23 for x in factors)


def test_a_rounded_ring_uses_the_fft_only_where_tol_allows():
    kernel = hydrogen(ring(30).round(5)).kernel
    assert (kernel.within(1e-3).name, kernel.within(1e-8).name) == ("fft", "dense")


@pytest.mark.parametrize("shift", [0.0, -0.5])
def test_decomposition_of_definite_and_indefinite_integrals(shift):
    factor = np.random.default_rng(0).normal(size=(4, 10))
    matrix = factor.T @ factor + shift * np.eye(10)
    rows, signs = decompose(matrix, 1e-10)
    assert (rows.T * signs) @ rows == pytest.approx(matrix, abs=1e-10)
    assert len(rows) == (10 if shift else 4)


@pytest.mark.collective
@pytest.mark.parametrize("method", ["mp2", "rpa+ac-sosex", "bcc2", "brpa"])
def test_a_grid_in_any_basis_has_the_same_energy(method):
    grid = systems.cluster(3, 7)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    b = np.einsum("xp,xq->xpq", rotation, rotation)
    rotated = FactorisedHamiltonian(rotation.T @ grid.h @ rotation, b, grid.nelec, grid.e0, grid.v)
    assert solve(rotated, method).e_tot == pytest.approx(
        solve(grid, method, "cubic").e_tot, abs=7e-7
    )
    with pytest.raises(InputError, match="needs a grid Hamiltonian"):
        solve(rotated, method, "cubic")
