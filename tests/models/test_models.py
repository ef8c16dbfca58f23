import numpy as np
import pytest

from brpa_mpi import InputError, solve
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ppp, ring
from brpa_mpi.models.hydrogen_model import ON_SITE, interaction
from brpa_mpi.units import ANGSTROM, EV


@pytest.mark.parametrize(
    ("kind", "size", "neighbours"),
    [
        ("chain", 5, 2),
        ("ladder", 4, 3),
        ("square", (3, 4), 4),
        ("honeycomb", (3, 5), 3),
        ("triangular", (3, 4), 6),
        ("kagome", (2, 3), 4),
        ("cubic", 3, 6),
    ],
)
def test_periodic_lattices_have_their_coordination(kind, size, neighbours):
    periodic, cut = (hubbard(lattice(kind, size, wraps), 1.0).h for wraps in (True, False))
    assert (periodic.sum(axis=0) == -neighbours).all()
    assert cut.sum() > periodic.sum()


def test_honeycomb_bands():
    k = 2 * np.pi * np.indices((4, 5)).reshape(2, -1).T / [4, 5]
    band = np.abs(1 + np.exp(1j * k).sum(axis=1))
    levels = np.linalg.eigvalsh(hubbard(lattice("honeycomb", (4, 5), True), 0.0).h)
    assert levels == pytest.approx(np.sort([*-band, *band]), abs=1e-12)


def bands(kind, k1, k2, t2):
    """The closed forms for t = 1, with k1 and k2 along the two lattice vectors."""
    first = 2 * (np.cos(k1) + np.cos(k2) + np.cos(k1 - k2))
    second = 2 * (np.cos(k1 + k2) + np.cos(2 * k1 - k2) + np.cos(2 * k2 - k1))
    root = np.sqrt(3 + first)
    return {
        "square": [-2 * (np.cos(k1) + np.cos(k2)) - 4 * t2 * np.cos(k1) * np.cos(k2)],
        "triangular": [-first - t2 * second],
        "honeycomb": [-t2 * first - root, -t2 * first + root],
        "kagome": [-1 - root, -1 + root, 2 + 0 * root],
    }[kind]


@pytest.mark.parametrize(
    ("kind", "t2"), [("square", -0.3), ("triangular", 0.2), ("honeycomb", 0.1), ("kagome", 0.0)]
)
def test_bands_with_second_neighbours(kind, t2):
    k1, k2 = 2 * np.pi * np.indices((5, 7)).reshape(2, -1) / [[5], [7]]
    levels = np.linalg.eigvalsh(hubbard(lattice(kind, (5, 7), True), 0.0, t2=t2).h)
    assert levels == pytest.approx(np.sort(bands(kind, k1, k2, t2), axis=None), abs=1e-12)


@pytest.mark.parametrize("periodic", [True, False, (True, False)])
@pytest.mark.parametrize("kind", ["triangular", "kagome"])
def test_a_lattice_kernel_holds_the_plain_interaction(kind, periodic):
    sites = lattice(kind, (6, 5), periodic, 1.8, vacancies=[4])
    plain = interaction(sites.between_others()) + ON_SITE * np.eye(len(sites.positions))
    assert hydrogen(sites).v == pytest.approx(plain, abs=1e-12)


def test_second_neighbours_from_the_command_line(brpa):
    k = 2 * np.pi * np.array([-1, 0, 1]) / 6
    flags = "--model hubbard --lattice ring --size 6 --u 2 --t2=-0.2 --method hf"
    expected = 2 * (-2 * np.cos(k) + 0.4 * np.cos(2 * k)).sum() + 6 * 2 / 4
    assert brpa.json("run", flags, "--charge 0")["e_tot"] == pytest.approx(expected, abs=1e-9)
    expected = 2 * (-2 + 0.4) + 6 * 2 / 36
    assert brpa.json("run", flags, "--charge 4")["e_tot"] == pytest.approx(expected, abs=1e-9)


def test_longer_range_and_disorder():
    sites = lattice("chain", 5)
    model = hubbard(sites, 4.0, v=1.2, v_range=3)
    assert model.v[0] == pytest.approx([4.0, 1.2, 0.6, 0.4, 0.0])
    levels = [hubbard(sites, 4.0, disorder=2.0, seed=seed).h.diagonal() for seed in (1, 1, 2)]
    assert (levels[0] == levels[1]).all() and (levels[0] != levels[2]).all()
    assert np.abs(levels).max() <= 1


def test_ppp_parameters():
    model = ppp(chain(2, 1.51 * ANGSTROM), u=11.26 * EV)
    assert model.h[0, 1] / EV == pytest.approx(-2.22)
    assert model.v[0, 1] / EV == pytest.approx(11.26 / np.sqrt(1 + 0.6115 * 1.51**2), abs=1e-3)


def test_the_background_keeps_an_alternant_neutral():
    result = solve(ppp(chain(8, 1.4 * ANGSTROM, 0.04)), "brpa")
    assert (result.mo_coeff[0][:, :4] ** 2).sum(axis=1) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["cubic", "quartic", "quintic"])
def test_on_site_exchange_removes_half_of_the_rpa(algorithm):
    result = solve(hubbard(lattice("ladder", 4), 3.0, disorder=1.0), "brpa", algorithm)
    assert result.e_exchange == pytest.approx(-result.e_direct / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: hydrogen([[0, 0, 0], [1, 0, 0], [1, 0, 0.01]]), "atoms 2 and 3 overlap"),
        (lambda: hydrogen([[0, 0], [1, 0]]), "shape"),
        (lambda: hydrogen(ring(4), spin=1), "parity"),
        (lambda: hydrogen(ring(4), charge=5), "leaves -1 electrons"),
        (lambda: hubbard(ring(3), 1.0, t2=0.1), "no two sites are second"),
        (lambda: ring(10**9), "number of sites"),
        (lambda: lattice("cubic", 1000), "number of sites"),
        (lambda: lattice("sqare", 3), "did you mean 'square'"),
        (lambda: lattice("square", (2, 2, 2)), "2 axes"),
        (lambda: lattice("chain", 3, vacancies=[3]), "vacancies"),
        (lambda: ppp(chain(4, 2.6), u=10.06), "with a unit"),
        (lambda: ppp(chain(4, 1.4)), "right unit"),
    ],
)
def test_bad_models(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
