import numpy as np
import pytest
from scipy.special import ellipj, ellipk

from brpa_mpi.quadrature import contour, elliptic
from brpa_mpi.quadrature.coarse_times import coarse_times, spectrum
from brpa_mpi.quadrature.exponentials import fit_exponentials
from brpa_mpi.quadrature.frequency import frequency_grid
from brpa_mpi.quadrature.interpolation import interpolation

RANGES = pytest.mark.parametrize("hi", [1.2, 30, 1e5])
ERRORS = pytest.mark.parametrize("error", [1e-4, 1e-9])


def test_elliptic_functions_match_scipy_where_it_is_accurate():
    k, fractions = 0.2, elliptic.midpoints(9)
    sn, cn, dn, _ = ellipj(fractions * ellipk(1 - k**2), 1 - k**2)
    assert elliptic.sc(fractions, k) == pytest.approx(sn / cn, rel=1e-12)
    assert elliptic.dn(fractions, k) == pytest.approx(dn, rel=1e-12)


@RANGES
@ERRORS
def test_interpolation_holds_for_poles_at_any_distance(hi, error):
    nodes = interpolation(1.0, hi, 0.5, error)
    w, shifts = np.geomspace(1, hi, 500), np.geomspace(0.5, 1e4 * hi, 40)[:, None]
    found = np.abs((1 / (shifts + nodes.nodes)) @ nodes.basis(w) * (w + shifts) - 1).max()
    assert 0.9 * nodes.error < found < 1.01 * nodes.error <= 1.01 * error


@RANGES
@ERRORS
def test_exponentials_fit_between_their_samples(hi, error):
    nodes = interpolation(1.0, hi, 1.0, error / 2)
    fit = fit_exponentials(nodes.basis, 1.0, hi, error, nodes.probes)
    w = np.geomspace(1, hi, 777)
    fitted = (1 / (2 + nodes.nodes)) @ fit.to_functions(np.exp(-np.outer(fit.times, w)))
    assert np.abs(fitted * (w + 2) - 1).max() < 2 * error


@RANGES
@ERRORS
def test_frequency_integral_of_second_order(hi, error):
    points, weights = frequency_grid(1.0, hi, error)
    w = np.geomspace(1, hi, 50)[:, None]
    response = 2 * w / (w**2 + points**2)
    assert np.abs((response * weights) @ response.T / (2 * np.pi) * (w + w.T) - 1).max() < 2 * error


def test_coarse_times_report_their_error():
    w = np.random.default_rng(0).uniform(1, 40, 5000)
    grid = coarse_times(spectrum(1.0, 40.0, w, np.ones_like(w)), np.zeros(1), 1e-5)
    fit = grid.fit(lambda x: 1 / x[None])
    relative = fit.to_functions(np.exp(-np.outer(grid.times, w)))[0] * w - 1
    assert len(grid.times) <= 8
    assert np.sqrt(np.mean(relative**2)) < 1.2 * grid.error <= 1.2e-5


@pytest.mark.parametrize("k", [0.5, 1e-4, 1e-10])
def test_zolotarev_sign_rule(k):
    assert np.abs(contour.sign_rule(k, 1e-7)(np.geomspace(k, 1, 2000)) - 0.5).max() < 1.01e-7


@pytest.mark.parametrize("near", [0.99, 0.01])
def test_step_rule(near):
    rule = contour.step_rule(near, 1e-6)
    assert np.abs(rule(np.geomspace(near, 1, 500)) - 1).max() < 1e-6
    assert np.abs(rule(1j * np.geomspace(1e-6, 1e3, 500))).max() < 1e-6


def test_finite_differences_have_the_sign_of_the_derivative():
    rule = contour.frequency_rule(1.0, 10.0, 1e-7)
    resolvent = 1 / np.add.outer(rule.nodes, np.linspace(1, 10, 99))
    derivative = contour.finite_differences(rule, 1.0, 10.0) @ resolvent
    assert np.abs(derivative / -(resolvent**2) - 1).max() < 1e-5
