import numpy as np
import pytest

from brpa_mpi import InputError, solve
from brpa_mpi.models import chain, hubbard, hydrogen, lattice, ppp, ring
from brpa_mpi.units import ANGSTROM, EV


@pytest.mark.parametrize(
    ("kind", "size", "neighbours"),
    [
        ("chain", 5, 2),
        ("ladder", 4, 3),
        ("square", (3, 4), 4),
        ("honeycomb", (3, 5), 3),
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
