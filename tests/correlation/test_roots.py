"""A small residual is no proof: the iterations must end on the stabilising root."""

import numpy as np
import pytest

from brpa_mpi import ConvergenceError, GridHamiltonian, InstabilityError, solve
from brpa_mpi.correlation.screening import riccati
from tests import systems

pytestmark = pytest.mark.collective

BONDING = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def h2(gap, algorithm, u=0.6, v=0.13):
    hamiltonian = GridHamiltonian([[0, -1], [-1, 0]], [[u, v], [v, u]], (1, 1))
    return solve(hamiltonian, "rpa", algorithm, 1e-8, orbitals=([0, gap], BONDING), verify=True)


def closed_form(gap, coupling=0.47):
    return (np.sqrt(gap**2 + 2 * gap * coupling) - gap - coupling) / 2


@pytest.mark.parametrize("gap", [0.1, 0.01, 1e-4])
@pytest.mark.parametrize("algorithm", ["cubic", "quintic"])
def test_h2_at_a_small_gap(algorithm, gap):
    result = h2(gap, algorithm)
    assert result.e_direct == pytest.approx(closed_form(gap), abs=2e-8)
    assert result.e_direct_acfd == pytest.approx(closed_form(gap), abs=2e-8)


@pytest.mark.parametrize("gap", [0.1, 0.01])
@pytest.mark.parametrize("algorithm", ["conventional", "contour"])
def test_the_papers_solvers_where_plain_diis_finds_the_other_root(algorithm, gap):
    assert h2(gap, algorithm).e_direct == pytest.approx(closed_form(gap), abs=2e-8)


@pytest.mark.parametrize("algorithm", ["conventional", "contour"])
def test_the_papers_solvers_at_strong_coupling(algorithm):
    assert systems.irregular(3, 5, (2, 1), strength=30).errors(algorithm, "ring", 1e-5)[0] < 1


def test_the_other_root_is_rejected(monkeypatch):
    """Start on the root with the excitation energy negated, where the residual vanishes too."""
    gap = 0.1
    excitation = np.sqrt(gap**2 + 2 * gap * 0.47)
    iterate = riccati.Screening._iterate

    def from_the_other_root(self, start, strategy, error):
        w = self._nodes.nodes[:, None, None]
        change = ((w + gap) / (w - excitation) - 1) * np.outer(BONDING[1], BONDING[1])
        strip = iterate(self, self._rows.part(np.eye(2) + change).copy(), riccati._WARM, error)
        assert strip is not None
        return strip

    monkeypatch.setattr(riccati.Screening, "_iterate", from_the_other_root)
    with pytest.raises(ConvergenceError, match="stabilising root"):
        h2(gap, "quintic")


@pytest.mark.parametrize("algorithm", ["cubic", "quartic", "quintic", "conventional", "contour"])
def test_an_instability_is_reported(algorithm):
    with pytest.raises(InstabilityError, match="unstable"):
        h2(0.9, algorithm, u=0.5, v=1.0)
