import pytest

from brpa_mpi import solve
from brpa_mpi.models import hydrogen, ring
from brpa_mpi.scf.methods import METHODS
from tests.systems import REFERENCE_VALUES

CASES = {f"H{case['n']}": case for case in REFERENCE_VALUES["hydrogen_rings"]}
CASES |= {f"cluster {case['nelec']}": case for case in REFERENCE_VALUES["hydrogen_clusters"]}
SPLIT = ("H14", "cluster [2, 0]")


def check(case, algorithm, methods=METHODS):
    if "n" in case:
        hamiltonian = hydrogen(ring(case["n"], case["bond_bohr"]))
    else:
        up, down = case["nelec"]
        hamiltonian = hydrogen(case["bohr"], len(case["bohr"]) - up - down, up - down)
    for method in [method for method in methods if method in case]:
        result = solve(hamiltonian, method, algorithm)
        assert result.e_tot == pytest.approx(case[method], abs=1e-7 * sum(hamiltonian.nelec)), (
            method
        )
        assert result.e_hf == pytest.approx(case["hf"], abs=2e-9)
        assert result.e_corr == result.e_tot - result.e_hf
        if f"{method}_gap" in case:
            assert result.gap == pytest.approx(case[f"{method}_gap"], abs=1e-6)


@pytest.mark.parametrize("algorithm", ["cubic", "quartic", "quintic"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.collective] * (name in SPLIT)) for name in CASES]
)
def test_production_algorithms(name, algorithm):
    check(CASES[name], algorithm)


@pytest.mark.parametrize("algorithm", ["conventional", "contour"])
@pytest.mark.parametrize("name", ["H6", "cluster [3, 2]"])
def test_the_papers_algorithms(name, algorithm):
    check(CASES[name], algorithm, [method for method in METHODS if method != "rpa+ac-sosex"])
