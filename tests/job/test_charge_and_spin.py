from pathlib import Path

import ase.io
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from brpa_mpi import InputError
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.job.charge_and_spin import resolve_state
from brpa_mpi.scf.problem import digest
from brpa_mpi.units import ANGSTROM
from tests.geometries import (
    O2,
    OH,
    pdb,
    polygon,
    problem_of,
    saved,
    v2000,
    v3000,
    with_hydrogens,
    xyz,
)

pytestmark = pytest.mark.usefixtures("folder")
BOND = [(1, 2, 1)]
COLUMNS = "Properties=species:S:1:pos:R:3:"
H4 = [("H", 0, 0, z) for z in (0, 0.8, 1.9, 2.8)]


def state(text, **settings):
    atoms = read_frames(saved(text))[0]
    found = resolve_state(atoms, settings, atoms.electrons())
    return found.charge, found.electrons % 2 if found.spin is None else found.spin


@pytest.mark.parametrize(
    "comment",
    [
        *("-1 3", " -1,3 ", "-1\t3 # excited", "-1 3 HO", "-1 3 excited hydroxide"),
        *("charge=-1 multiplicity=3", "Charge = -1 Multiplicity = 3", "charge: 1-, mult: 3."),
        *("chrg=-1 uhf=2", "charge -1; spin multiplicity 3", "charge=-1.0 spin=triplet"),
        *("charge=-1 spin=3", "charge=-1 spin=2", '{"charge": -1, "multiplicity": 3}'),
        "charge_a=0 total_charge=-1 charge_b=2 unpaired_electrons=2",
        "CSD_code = ABCDEF | q = -1 | S = 2 | Stoichiometry = HO",
    ],
)
def test_comments_that_state_a_triplet_anion(comment):
    assert state(xyz(OH, comment)) == (-1, 2)


@pytest.mark.parametrize(
    "comment",
    [
        *("12 2", "2024 10", "1 100", "0 0", "1 2", "1 1 1", "1.0 1.0", "1,1-dimethyl"),
        " energy: -4.4287 gnorm: 0.0003 xtb: 6.6.1 (8d0f1dd)",
        "Coordinates from ORCA-job charge_scan E -75.39",
        " i =        1, time =        0.500, E =       -16.3",
        "charge transfer, spin-orbit coupling, UHF 6-31G, discharge=3, q=1",
    ],
)
def test_comments_that_state_nothing(comment):
    assert state(xyz(OH, comment)) == (0, 1)


def test_frames_have_their_own_state_unless_the_integers_count_them():
    assert state(xyz(OH, "1 3") + xyz(OH, "0 2")) == (1, 2)
    assert state(xyz(OH, "1 3") + xyz(OH, "2 3")) == (0, 1)
    notes = problem_of(xyz(H4, "7 100"), model="hydrogen").notes
    assert "'7 100' in the comment is not taken for the charge" in notes[-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (v2000([(*OH[0], 5), OH[1]], BOND), (-1, 0)),
        (v2000([(*OH[0], 3), OH[1]], BOND, "M  CHG  1   1  -1\n"), (-1, 0)),
        (v2000([(*atom, 4) for atom in O2], BOND), (0, 2)),
        (v2000(O2, BOND, "M  RAD  2   1   2   2   2\n"), (0, 2)),
        (v2000(OH, BOND, "M  CHG  1   1   1\nM  RAD  1   1   3\n"), (1, 2)),
        (v2000(OH, BOND, "M  CHG  1   1   1\nM  RAD  1   1   1\n"), (1, 0)),
        (v2000(O2, [(1, 2, 2)]) + ">  <Multiplicity>  (1)\n3\n\n$$$$\n", (0, 2)),
        (v3000([(*OH[0], "CHG=1", "RAD=3"), OH[1]], BOND), (1, 2)),
        (pdb([(*OH[0], "1-"), OH[1]]), (-1, 0)),
        (xyz([(*atom, 0, 0.6, 0.8) for atom in O2], COLUMNS + "initial_magmoms:R:3"), (0, 2)),
        (xyz([(*atom, -0.5) for atom in OH], COLUMNS + "charge:R:1"), (-1, 0)),
        (xyz([(*atom, 0) for atom in OH], COLUMNS + "initial_magmoms:R:1"), (0, 1)),
    ],
)
def test_charges_and_radicals_of_atoms(text, expected):
    assert state(text) == expected


def test_what_ase_writes():
    atoms = ase.Atoms("OH", [a[1:] for a in OH], charges=[0.7, 0.3], magmoms=[1.9, 0.1])
    ase.io.write("b.extxyz", atoms)
    assert state(Path("b.extxyz").read_text()) == (1, 2)


@pytest.mark.parametrize(
    ("comment", "flags", "expected"),
    [
        ("0 3", {"spin": 0}, (0, 0)),
        ("0 3", {"charge": 0}, (0, 2)),
        ("0 3", {"charge": -1}, (-1, 1)),
        ("0 3", {"charge": -2}, (-2, 0)),
        ("1 2", {"spin": 3}, (1, 3)),
        ("mult=4", {"charge": 1}, (1, 3)),
        ("mult=3", {"charge": 1}, (1, 1)),
        ("charge=0.3 mult=3", {"charge": 0}, (0, 2)),
        ("1 2 dioxygen", {"charge": 0}, (0, 0)),
    ],
)
def test_flags_win(comment, flags, expected):
    assert state(xyz(O2, comment), **flags) == expected


@pytest.mark.parametrize(
    ("comment", "cause"),
    [
        ("charge=0 multiplicity=2", "'multiplicity=2' in the comment gives 2S = 1, which 16"),
        ("charge=0.5", "'charge=0.5' in the comment is not a possible charge"),
        ("mult=0", "not a possible spin"),
        ("charge=99", "exceeds 16 electrons"),
        ("charge=1 chrg=-1", "disagree on the charge"),
        ("-1 1", "does not fit 16 electrons"),
        ("1 2 dioxygen", "may or may not be a charge"),
    ],
)
def test_doubtful_statements_are_refused(comment, cause):
    with pytest.raises(InputError, match=f"a.xyz: .*{cause}"):
        state(xyz(O2, comment))


@pytest.mark.collective
def test_a_model_takes_the_state_and_only_a_changed_job_changes_its_identity():
    def build(comment, **flags):
        return problem_of(xyz(H4, comment), model="hydrogen", **flags)

    positions = np.array([atom[1:] for atom in H4]) * ANGSTROM
    released = digest([{"model": "hydrogen"}, ["H"] * 4, positions])
    assert build("").system == build("0 1").system == released
    assert build("1 2").system == build("", charge=1).system != released
    assert build("1 2", charge=0).system == build("", charge=0).system
    quartet = build("1 4")
    assert quartet.setup.hamiltonian.nelec == (3, 0)
    assert quartet.system == build("", charge=1, spin=3).system


def test_the_log_says_where_each_value_came_from(brpa):
    log = brpa("run", saved(xyz(H4, "0 3")), "--model hydrogen --method hf --charge 1").out
    assert "1, from the settings, which overrule '0 3' in the comment" in log
    assert "2S = 1, the lowest, since '0 3' in the comment is for another charge" in log


QM9 = "2\ngdb 9\t1.0\t2.0\nF\t0.\t0.\t0.\t-0.4\nH\t2.1*^-6\t0.\t0.92\t0.4\n"
QM9 += "4100.1\nF\tF\nInChI=1S/FH\n"
O2_OF_ASE = [("O", 0, 0, z, 1.0) for z in (0.622978, -0.622978)]


@pytest.mark.parametrize(
    ("text", "e_hf", "e_corr"),
    [
        (xyz(OH, "-1 1"), -75.330816, -0.196903),
        (xyz(OH, "charge=-1 multiplicity=1"), -75.330816, -0.196903),
        (v2000([(*OH[0], 5), OH[1]], BOND, "M  CHG  1   1  -1\n"), -75.330816, -0.196903),
        (xyz(O2, "0 3"), -149.627669, -0.348794),
        (xyz(O2_OF_ASE, COLUMNS + "initial_magmoms:R:1"), -149.618930, -0.357959),
        (QM9, -100.019289, -0.203910),
        (v3000([("F", 0, 0, 0), ("H", 0, 0, 0.92)], BOND), -100.019289, -0.203910),
    ],
    ids=["pair", "keys", "sdf", "triplet", "extxyz", "qm9", "v3000"],
)
def test_molecules_have_pyscfs_energies(text, e_hf, e_corr, brpa):
    pytest.importorskip("pyscf")
    result = brpa.json("run", saved(text), "--method mp2 --basis cc-pvdz --auxbasis exact")
    assert (result["e_hf"], result["e_corr"]) == pytest.approx((e_hf, e_corr), abs=2e-6)


ETHANOL = [("C", 0, 0, 0), ("C", 1.299, 0.75, 0), ("O", 2.5981, 0, 0)]
WATER_SKETCH = [("O", 0, 0, 0), ("H", 1.299, 0.75, 0), ("H", -1.299, 0.75, 0)]


@pytest.mark.collective
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (v2000(ETHANOL, [*BOND, (2, 3, 1)], "", "2D"), "flat 2D drawing and leaves 6 hydrogens"),
        (v3000(ETHANOL, [*BOND, (2, 3, 1)]), "leaves 6 hydrogens implicit"),
        (v2000(ETHANOL[:1], []), "leaves 4 hydrogens implicit"),
        (v2000(ETHANOL[:1], [], "M  RAD  1   1   2\n"), "leaves 3 hydrogens implicit"),
        (v2000(OH, BOND), "leaves 1 hydrogen implicit"),
        (v2000(WATER_SKETCH, [*BOND, (1, 3, 1)], "", "2D"), "is a flat 2D drawing. "),
        (pdb(ETHANOL), "lists no hydrogens"),
    ],
)
def test_a_drawing_is_no_molecule(text, cause):
    with pytest.raises(InputError, match=cause):
        problem_of(text, basis="sto-3g")


def test_a_flag_may_explain_an_open_valence_and_ghosts_have_no_electrons():
    pytest.importorskip("pyscf")
    drawn = v2000(OH, BOND, "", "2D")
    assert problem_of(drawn, basis="sto-3g", charge=-1).setup.hamiltonian.nelec == (5, 5)
    assert problem_of(drawn, basis="sto-3g", spin=1).setup.hamiltonian.nelec == (5, 4)
    with_ghost = xyz([*OH, ("X-H", 0, 0, 3)], "-1 1")
    assert problem_of(with_ghost, basis="sto-3g").setup.hamiltonian.nelec == (5, 5)


@pytest.mark.parametrize(
    ("atoms", "comment", "flags", "electrons"),
    [
        (polygon("HHHHHHH", 1.0), "1 1", "--model hydrogen", 6),
        (with_hydrogens(polygon("OCNCC"), bare=(0, 2)), "", "--model ppp", 6),
        ([*OH, ("H", 0.93, 0, -0.25)], "1 2", "--basis sto-3g --auxbasis exact", 9),
    ],
    ids=["hydrogen", "oxazole", "water"],
)
def test_the_order_place_and_orientation_of_the_atoms_do_not_matter(
    atoms, comment, flags, electrons, brpa
):
    if "basis" in flags:
        pytest.importorskip("pyscf")
    rng = np.random.default_rng(11)
    positions = np.array([atom[1:] for atom in atoms]) + rng.normal(0, 0.03, (len(atoms), 3))
    energies = []
    for _ in range(3):
        moved = Rotation.from_quat(rng.normal(size=4)).apply(positions) + rng.normal(0, 30, 3)
        text = xyz([(atoms[i][0], *moved[i]) for i in rng.permutation(len(atoms))], comment)
        result = brpa.json("run", saved(text), flags, "--method brpa --tol 1e-7")
        assert sum(result["nelec"]) == electrons
        energies.append(result["e_tot"])
    assert np.ptp(energies) < 1e-7 * electrons
