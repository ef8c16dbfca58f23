"""Interaction energies and singles against the test values of other programs."""

from pathlib import Path

import numpy as np
import pytest

from brpa_mpi import load
from brpa_mpi.units import KCAL_PER_MOL

pytest.importorskip("pyscf")

WATER_DIMER = """6

O 1.531750 0.005922 -0.120880
H 0.575968 -0.005249 0.024966
H 1.906249 -0.037561 0.763218
O -1.396226 -0.004990 0.106766
H -1.789372 -0.742283 -0.371009
H -1.777037 0.777638 -0.304264
"""


@pytest.mark.slow
def test_the_water_dimer_of_beyond_rpa(brpa):
    """Its test rpa_ph_avdz_h2o_dimer, good to 1e-4 kcal/mol. A large RI set stands in for
    its exact integrals."""
    Path("dimer.xyz").write_text(WATER_DIMER)
    job = "run dimer.xyz --basis aug-cc-pvdz --auxbasis aug-cc-pvqz-ri --method rpa+sosex"
    found = brpa.json(job, "--frozen core --fragments 3,3")
    parts = [found["interaction"][x] / KCAL_PER_MOL for x in ("e_hf", "e_direct", "e_exchange")]
    assert parts == pytest.approx([-3.69589, -0.31216, -0.38862], abs=1e-4)
    assert found["e_interaction"] / KCAL_PER_MOL == pytest.approx(sum(parts), abs=1e-9)


@pytest.mark.slow
def test_the_ammonia_dimer_of_beyond_rpa(brpa):
    """Its test rpt2_avtz_ammonia_dimer_0001. It has exact integrals, and another DFT grid."""
    a, b, c, d = 1.08099635, 1.89264145, 1.37035655, 0.59462495
    first = np.array([[a, a, a], [b, c, d], [c, d, b], [d, b, c]])
    positions = np.vstack([first, first * [1, -1, -1] + [2.56525, 2.56525, 0]])
    lines = [f"{s} {x} {y} {z}" for s, (x, y, z) in zip("NHHHNHHH", positions, strict=True)]
    Path("dimer.xyz").write_text("\n".join(["8", "", *lines, ""]))
    job = "run dimer.xyz --basis aug-cc-pvtz --auxbasis aug-cc-pv5z-ri --frozen core"
    found = brpa.json(job, "--method rpt2 --reference pbe")
    energies = [found[x] for x in ("e_hf", "e_singles", "e_direct", "e_exchange")]
    assert energies == pytest.approx([-112.4260988, -0.0130081, -0.7873814, 0.2991925], abs=5e-6)


@pytest.mark.collective
def test_rohf_mp2_of_psi4(brpa, team):
    """NH2 in its standard suite, with all electrons and exact integrals."""
    x, z = 1.008 * np.sin(np.radians(52.5)), 1.008 * np.cos(np.radians(52.5))
    team.on_root(lambda: Path("nh2.xyz").write_text(f"3\n\nN 0 0 0\nH {x} 0 {z}\nH {-x} 0 {z}\n"))
    job = "run nh2.xyz --basis aug-cc-pvdz --auxbasis exact --reference rohf --method mp2"
    brpa(job, "--singles --tol 1e-8 -o nh2.h5")
    found = load("nh2.h5")
    assert found.e_corr == pytest.approx(-0.15949744108, abs=1e-7)
    assert found.e_singles == pytest.approx(-0.00282963080, abs=1e-7)
    assert found.e_same_spin == pytest.approx(-0.03541709279, abs=1e-7)
    assert found.spin_squared == pytest.approx(0.75, abs=1e-10)
