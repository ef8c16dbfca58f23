"""The plain formulas of the three steps, chained by hand, against brute force."""

import numpy as np
import pytest

from brpa_mpi.correlation.exchange import equations as exchange
from brpa_mpi.correlation.pairs import equations as pairs
from brpa_mpi.correlation.screening import equations as screening
from brpa_mpi.quadrature.interpolation import interpolation
from tests import systems

SYSTEM = systems.irregular(2, 8, (3, 3), strength=0.3, restricted=True)
(CHANNEL,), V = SYSTEM.channels(), SYSTEM.hamiltonian.v
B, W = np.einsum("xi,xa->iax", CHANNEL.occupied, CHANNEL.virtual), CHANNEL.transitions
INTEGRALS = np.tensordot(B @ V, B, axes=(2, 2))


def test_the_three_steps_give_rpa_and_sosex():
    nodes = interpolation(W.min(), W.max(), W.min(), 1e-11)
    sums = 2 * pairs.pair_sums(B, nodes.basis(W))
    screened = np.broadcast_to(np.eye(8), sums.shape)
    for _ in range(60):
        screened = screening.next_screening(sums, screened, V, nodes)
    amplitudes, exact = screening.ring_amplitudes(B, W, screened, V, nodes), SYSTEM.exact("ring")
    assert screening.direct_energy(sums, screened, V) == pytest.approx(exact.direct, rel=1e-9)
    assert 2 * exchange.exchange_energy(amplitudes, INTEGRALS) == pytest.approx(exact.exchange)


def test_the_sums_over_orbitals_separate_on_a_grid():
    times = np.array([0.2, 1.3])
    decays = np.exp(-np.multiply.outer(times, W))
    assert pairs.laplace_pair_sums(CHANNEL, times) == pytest.approx(pairs.pair_sums(B, decays))
    core = systems.random_symmetric(np.random.default_rng(0), 16)
    factors = np.einsum("kia,iau->kuia", decays, B).reshape(16, *W.shape)
    amplitudes = np.einsum("pia,pq,qjb->iajb", factors, core, factors)
    o, w = (x.reshape(16, 8) for x in pairs.propagators(CHANNEL, times))
    expected = exchange.exchange_energy(amplitudes, INTEGRALS)
    assert exchange.hypercontracted_exchange(core, o, w, V) == pytest.approx(expected)
