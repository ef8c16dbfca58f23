"""The paper's claims on hydrogen rings, each at the bond length that minimises its HF energy."""

from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from brpa_mpi import solve
from brpa_mpi.models import hydrogen, ring
from brpa_mpi.quadrature.contour import band_rule, frequency_rule

SIZES = (6, 14, 30, 62, 126, 254, 510, 1022)
QUADRATURE_ERROR = 1e-5


@cache
def optimal_bond(size: int) -> float:
    search = minimize_scalar(
        lambda bond: solve(hydrogen(ring(size, bond)), "hf", tol=1e-5).e_tot,
        bounds=(1.2 if size == 2 else 1.6, 2.0),
        options={"xatol": 2e-3},
    )
    return float(search.x)


@cache
def hartree_fock(size: int):
    return solve(hydrogen(ring(size, optimal_bond(size))), "hf")


def quadrature_sizes(size: int) -> list[int]:
    occupied, virtual = np.split(hartree_fock(size).mo_energy[0], 2)
    rules = (
        frequency_rule(virtual[0] - occupied[-1], virtual[-1] - occupied[0], QUADRATURE_ERROR),
        band_rule(virtual, occupied[-1], QUADRATURE_ERROR),
        band_rule(occupied, virtual[0], QUADRATURE_ERROR),
    )
    return [len(rule) for rule in rules]


def published_sizes(size):
    """beta_1, beta_2, beta_3 and gamma of Sec. VI B."""
    fits = ((1.7, 2.1), (-0.7, 4.1), (3.3, 4.1), (23, 13))
    return [offset + slope * np.log(size) for offset, slope in fits]


def claims():
    gaps = [hartree_fock(size).gap for size in SIZES]
    power, prefactor = np.polyfit(np.log(SIZES), np.log(gaps), 1)
    yield "HF gap of a ring", "2.7 n^-0.83", f"{np.exp(prefactor):.1f} n^{power:.2f}, n = 6 to 1022"
    bonds = [optimal_bond(size) for size in (2, *SIZES)]
    yield "Optimal R", "1.36 to 1.89", f"{min(bonds):.2f} to {max(bonds):.2f}"
    yield "HF energy an atom", "-0.527", f"{hartree_fock(1022).e_tot / 1022:.4f} at n = 1022"
    sizes = np.array([quadrature_sizes(size) for size in SIZES]).T
    published = ("1.7 + 2.1 ln n", "-0.7 + 4.1 ln n", "3.3 + 4.1 ln n")
    for index, (found, formula) in enumerate(zip(sizes, published, strict=True)):
        slope, offset = np.polyfit(np.log(SIZES), found, 1)
        miss = np.abs(found - published_sizes(np.array(SIZES))[index]).max()
        yield (
            f"beta_{index + 1}",
            formula,
            f"{offset:.1f} + {slope:.1f} ln n; within {miss:.1f} points",
        )
