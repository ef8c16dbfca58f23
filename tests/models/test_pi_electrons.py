import numpy as np
import pytest

from brpa_mpi import InputError, solve
from brpa_mpi.models import chain, pi_electrons, ppp
from brpa_mpi.models.pi_electrons import SiteType
from brpa_mpi.scf.problem import digest
from brpa_mpi.units import ANGSTROM, EV
from tests.geometries import polygon, problem_of, v2000, with_hydrogens, xyz

pytestmark = pytest.mark.usefixtures("folder")
PROPENE = [
    *[("C", 1.291, 0.134, 0), ("C", 0, 0.479, 0), ("C", -1.140, -0.492, 0)],
    *[("H", 1.601, -0.907, 0), ("H", 2.081, 0.877, 0), ("H", -0.263, 1.536, 0)],
    *[("H", -0.777, -1.523, 0), ("H", -1.776, -0.353, 0.880), ("H", -1.776, -0.353, -0.880)],
]
HEPTAZINE = [  # the geometry of the published calculation
    *[("N", -3.47318, -0.23525), ("C", -3.41976, 1.15499), ("N", -2.30593, 1.84267)],
    *[("C", -1.11584, 1.12787), ("N", -1.14149, -0.22565), ("C", -2.33082, -0.89063)],
    *[("N", 0.01495, 1.80638), ("C", 1.19333, 1.06733), ("C", 0.02871, -0.94202)],
    *[("N", 1.23717, -0.23537), ("N", -2.35154, -2.27911), ("C", -1.20008, -2.90853)],
    *[("N", 0.03277, -2.24592), ("H", -4.40472, 1.72096), ("H", -1.20097, -4.04901)],
    ("H", 2.16517, 1.66531),
]
ZIGZAG = [(1.2 * i, 0.7 * (i % 2), 0) for i in range(5)]


def drawn_chain(symbols, orders, properties=""):
    atoms = [(symbol, *point) for symbol, point in zip(symbols, ZIGZAG, strict=False)]
    return v2000(atoms, [(i, i + 1, order) for i, order in enumerate(orders, 1)], properties, "2D")


@pytest.mark.collective
def test_propene_has_the_pi_system_of_ethene_and_a_new_identity():
    problem = problem_of(xyz(PROPENE), model="ppp")
    positions = np.array([atom[1:] for atom in PROPENE]) * ANGSTROM
    assert (problem.setup.hamiltonian.h == ppp(positions[:2]).h).all()
    assert problem.notes[0].endswith("2 C; left out as saturated: atom 3")
    assert problem.system != digest([{"model": "ppp"}, [atom[0] for atom in PROPENE], positions])


@pytest.mark.parametrize(
    ("text", "sites", "electrons"),
    [
        (xyz(PROPENE[:3], "0 2"), "3 C", 3),
        (xyz([("C", 1.4 * x, 1.4 * y, 0) for x, y in np.ndindex(3, 4)]), "12 C", 12),
        (xyz(with_hydrogens(polygon("NCCCCC"), bare=[0])), "5 C, 1 N1", 6),
        (xyz(with_hydrogens(polygon("NCCCCC"), bare=[]), "1 1"), "5 C, 1 N2", 6),
        (xyz(with_hydrogens(polygon("NCCCC"))), "4 C, 1 N2", 6),
        (xyz(with_hydrogens(polygon("OCCCC"), bare=[0])), "4 C, 1 O2", 6),
        (xyz(polygon("OCCCC")), "4 C, 1 O2", 6),
        (drawn_chain("CCC", [2, 1]), "2 C; left out as saturated: atom 3", 2),
        (drawn_chain("CCC", [2, 1], "M  CHG  1   3   1\n"), "3 C", 2),
        (drawn_chain("CCC", [2, 1], "M  RAD  1   3   2\n"), "3 C", 3),
        (drawn_chain("OCN", [2, 1]), "1 C, 1 N2, 1 O1", 4),
        (drawn_chain("CCCO", [2, 1, 1]), "2 C; left out as saturated: atoms 3, 4", 2),
        (v2000(polygon("NCCCCC"), [(i + 1, (i + 1) % 6 + 1, 4) for i in range(6)]), "5 C, 1 N1", 6),
    ],
)
def test_the_bonds_tell_the_types(text, sites, electrons):
    problem = problem_of(text, model="ppp")
    assert problem.notes[0].split(maxsplit=2)[2] == sites
    assert sum(problem.setup.hamiltonian.nelec) == electrons


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            xyz(polygon("NCCCC")),
            "line 3: without hydrogens, this N may have one pi electron or two",
        ),
        (xyz(polygon("SCCCC")), "line 3: the ppp model has C, N, O, H, but no S"),
        (drawn_chain("CCC", [1, 1]), "all atoms are saturated"),
        (drawn_chain("CCCN", [2, 1, 1], "M  CHG  1   4   1\n"), "no N with 4 bonds"),
        (drawn_chain("CCCC", [2, 1, 1]).replace("1.2000", "0.4000"), "right unit"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        problem_of(text, model="ppp")


@pytest.mark.parametrize(
    ("name", "core", "level", "u_x", "ratio"),
    [
        ("N1", 1, -2.96, 12.34, 1.02),
        ("N2", 2, -17.55, 16.75, 0.89),
        ("O1", 1, -6.54, 15.23, 1.06),
        ("O2", 2, -22.92, 18.78, 0.66),
    ],
)
def test_two_electrons_on_one_bond(name, core, level, u_x, ratio):
    """The three singlets, in eV: both electrons on C, one on each atom, and both on X."""
    pytest.importorskip("pyscf")
    v = 14.399645 / np.hypot(1.3, 2 * 14.399645 / (10.06 + u_x))
    diagonal = [10.06 - core * v, level, 2 * level + u_x - (2 - core) * v]
    matrix = np.diag(diagonal) - np.sqrt(2) * ratio * 2.539 * (np.eye(3, k=1) + np.eye(3, k=-1))
    model = ppp(chain(2, 1.3 * ANGSTROM), types=["C", name], charge=core - 1)
    assert solve(model, "fci").e_tot / EV == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-5)


def test_heptazine_has_its_published_gap_with_the_published_parameters(monkeypatch):
    """Bedogni et al., J. Chem. Theory Comput. 20, 902 (2024), as quoted in Frost-group/PPP.jl."""
    for name, core, level, u in (("N1", 1, -5.0, 15.5), ("N2", 2, -13.0, 15.0)):
        site = SiteType(core, 11.16 - level, 11.16 - level - u)
        monkeypatch.setitem(pi_electrons.SITE_TYPES, name, site)
    monkeypatch.setattr("brpa_mpi.models.tight_binding.HOPPING_RATIOS", np.ones((5, 5)))
    atoms = [(symbol, x, y, 0) for symbol, x, y in HEPTAZINE]
    model = problem_of(xyz(atoms), model="ppp", u="11.26 eV", t="2.4 eV").setup.hamiltonian
    levels = solve(model, "hf").mo_energy[0] / EV
    assert levels[6:8] == pytest.approx([0.0027513, 10.0450931], abs=1e-3)


def test_types_are_checked():
    with pytest.raises(InputError, match="each of the 2 sites"):
        ppp(chain(2, 2.6), types=["C"])
    with pytest.raises(InputError, match="unknown type of site 'N'"):
        ppp(chain(2, 2.6), types=["C", "N"])
