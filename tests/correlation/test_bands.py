"""Sums and dressings in bands of transition energy, against the sums written out."""

import numpy as np
import pytest

from brpa_mpi import FactorisedHamiltonian, solve
from brpa_mpi.correlation.pairs.bands import bands
from brpa_mpi.correlation.pairs.explicit import ExplicitPairs
from brpa_mpi.correlation.request import Channel
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.interpolation import interpolation


def test_bands_cover_all_pairs_and_keep_degenerate_ones_together():
    rng = np.random.default_rng(0)
    levels = rng.integers(1, 40, 5000)
    found = bands(levels * (1 + 1e-13 * rng.normal(size=5000)))
    assert sorted(np.concatenate(found)) == list(range(5000))
    assert sum(len(set(levels[band])) for band in found) == 39 > len(found) > 4
    assert [len(band) for band in bands(np.ones(2000))] == [2000]


def molecule_like(seed, strength, orbitals=44, occupied=14, auxiliary=105):
    """Random integrals with V = 1, and levels that reach down to a core."""
    rng = np.random.default_rng(seed)
    b = (
        rng.normal(size=(auxiliary, orbitals, orbitals))
        * np.geomspace(1, 0.01, auxiliary)[:, None, None]
    )
    hamiltonian = FactorisedHamiltonian(np.eye(orbitals), strength * (b + b.mT), 2 * occupied)
    holes, particles = (
        np.sort(10 ** rng.uniform(-1, 1, n)) for n in (occupied, orbitals - occupied)
    )
    return hamiltonian, np.concatenate([-holes[::-1], particles]), occupied


@pytest.mark.collective
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("error", [1e-2, 1e-6, 1e-11])
def test_pair_sums_keep_their_error(error, single, team):
    hamiltonian, levels, n = molecule_like(0, 1.0)
    phi = np.eye(len(levels))
    channel = Channel(0, 2, phi[:, :n], phi[:, n:], levels[:n], levels[n:], np.zeros(0))
    pairs = ExplicitPairs(hamiltonian, [channel], Runtime(team), single)
    nodes = interpolation(pairs.lo, pairs.hi, pairs.lo, error)
    sums, reached = pairs.sums(nodes.basis, error, nodes.probes)
    sums = pairs.rows.whole(sums)
    b, weights = pairs.vertices[0], 2 * nodes.probes @ nodes.basis(channel.transitions.ravel())
    exact = (b.reshape(-1, 105).T * weights[:, None]) @ b.reshape(-1, 105)
    misses = np.linalg.norm(np.tensordot(nodes.probes, sums, axes=1) - exact, axis=(1, 2))
    assert (misses <= error * np.linalg.norm(exact, axis=(1, 2))).all()
    assert reached <= error


@pytest.mark.collective
@pytest.mark.parametrize("strength", [0.005, 0.02, 0.05])
def test_weak_to_strong_screening_against_the_eigenproblem(strength):
    """These span the linear start and the inverse."""
    hamiltonian, levels, n = molecule_like(1, strength)
    phi, tol = np.eye(len(levels)), 1e-6
    b = hamiltonian.vertex(Team(), 0, phi[:, :n], phi[:, n:])
    integrals, w = np.tensordot(b, b, axes=(2, 2)), (levels[n:] - levels[:n, None]).ravel()
    coupling, root = 2 * integrals.reshape(len(w), -1), np.sqrt(w)
    squares, modes = np.linalg.eigh(np.diag(w**2) + 2 * root[:, None] * coupling * root)
    plus = root[:, None] * modes / squares**0.25  # X + Y
    minus = modes * squares**0.25 / root[:, None]  # X - Y
    t = ((plus - minus) @ np.linalg.inv(plus + minus)).reshape(integrals.shape)

    found = solve(hamiltonian, "rpa+sosex", tol=tol, orbitals=(levels, phi))
    direct, exchange = np.vdot(t, integrals), -np.vdot(t, integrals.swapaxes(1, 3)) / 2
    assert abs(found.e_direct - direct) + abs(found.e_exchange - exchange) < tol * 2 * n
