"""Fragments and the basis-set limit, against the separate runs that they stand for."""

import csv
from pathlib import Path

import pytest

from brpa_mpi import load
from brpa_mpi.units import KCAL_PER_MOL

pytest.importorskip("pyscf")

ATOMS = ["Li 0 0 0", "H 0.1 0 2.1", "H 0.8 0.1 2.2"]
MP2 = "--method mp2 --density-fit"


def write(name, atoms=ATOMS, ghosts=(), comment=""):
    lines = [f"ghost-{atom}" if index in ghosts else atom for index, atom in enumerate(atoms)]
    with Path(name).open("a") as file:
        file.write("\n".join([str(len(atoms)), comment, *lines, ""]))
    return name


def test_the_limit_extrapolates_the_correlation_alone(brpa):
    job = f"run {write('a.xyz')} --method rpt2 --reference lda --density-fit --charge 1 --basis"
    small, large = brpa.json(job, "cc-pvdz"), brpa.json(job, "cc-pvtz")
    assert "(3^3 E(tz) - 2^3 E(dz)) / (3^3 - 2^3)" in brpa(job, "cc-pV[DT]Z -o a.h5").out
    found = load("a.h5")
    doubles = [x["e_direct"] + x["e_exchange"] for x in (small, large)]
    limit = large["e_hf"] + large["e_singles"] + (27 * doubles[1] - 8 * doubles[0]) / 19
    assert found.e_tot == pytest.approx(limit, abs=1e-9)
    assert found.e_corr == pytest.approx(found.e_singles + found.e_direct + found.e_exchange)
    assert found.parts["dz"]["e_tot"] == pytest.approx(small["e_tot"], abs=1e-9)
    assert found.e_interaction is None


@pytest.mark.parametrize("basis", ["cc-pvdz", "dzp"])  # the second has generated fitting sets
@pytest.mark.parametrize(("flags", "charge"), [("--fragment-charges -1,0", -1), ("", 0)])
def test_fragments_keep_the_whole_basis_and_their_own_state(brpa, flags, charge, basis):
    options = f"{MP2} --basis {basis}"
    found = brpa.json("run", write("a.xyz"), options, "--fragments 1,2", flags)
    whole = brpa.json("run a.xyz", options, f"--charge {charge}")
    first = brpa.json("run", write("b.xyz", ghosts=[1, 2]), options, f"--charge {charge}")
    second = brpa.json("run", write("c.xyz", ghosts=[0]), options)
    for name in ("e_tot", "e_hf", "e_direct", "e_same_spin"):
        difference = whole[name] - first[name] - second[name]
        assert found["interaction"][name] == pytest.approx(difference, abs=1e-9)
    assert found["e_tot"] == pytest.approx(whole["e_tot"], abs=1e-9)


def test_a_ghost_has_the_fitting_set_of_its_element():
    from pyscf import gto

    from brpa_mpi.molecules.fitting_sets import auxiliary_molecule

    molecules = [gto.M(atom=f"{x} 0 0 0; Ne 0 0 3", basis="dzp") for x in ("Be", "ghost-Be")]
    real, ghost = (auxiliary_molecule(mol, None, True)[0].nao for mol in molecules)
    assert real == ghost


def test_a_proton_is_a_fragment_without_electrons(brpa):
    job = f"run {write('a.xyz', ['He 0 0 0', 'H 0 0 0.8'])} {MP2} --basis cc-pvdz"
    found = brpa.json(job, "--fragments 1,1 --fragment-charges 0,1")
    assert found["parts"]["fragment 2"]["e_tot"] == pytest.approx(0, abs=1e-12)
    assert found["e_interaction"] == pytest.approx(-0.072, abs=0.005)  # helium's proton affinity


def test_the_complex_takes_the_spin_that_its_fragments_need(brpa):
    job = f"run {write('a.xyz', ['N 0 0 0', 'He 0 0 6'])} {MP2} --basis 6-31g --fragments 1,1"
    found = brpa.json(job, "--fragment-spins 3,0")
    assert found["nelec"] == [6, 3]
    assert abs(found["e_interaction"]) < 1e-4
    assert "--fragment-spins" in brpa.error(job, "--spin 3")


@pytest.mark.collective
def test_a_rerun_skips_finished_parts(brpa, team):
    team.on_root(lambda: write("a.xyz"))
    job = f"run a.xyz {MP2} --basis cc-pv[dt]z --fragments 1,2 --fragment-charges 1,0 -o a.h5"
    brpa(job)
    first = load("a.h5")
    by_basis = [
        sum(sign * first.parts[f"{name}, {size}"][energy] for sign, name in signs)
        for signs in [[(1, "complex"), (-1, "fragment 1"), (-1, "fragment 2")]]
        for size, energy in (("tz", "e_hf"), ("tz", "e_corr"), ("dz", "e_corr"))
    ]
    limit = by_basis[0] + (27 * by_basis[1] - 8 * by_basis[2]) / 19
    assert first.e_interaction == pytest.approx(limit, abs=1e-12)
    team.barrier()
    team.on_root(Path("a-fragment2-dz.h5").unlink)
    log = brpa(job).out
    assert load("a.h5").e_interaction == pytest.approx(limit, abs=1e-9)
    if team.is_root:
        assert log.count("holds this result already") == 5
        assert f"{limit / KCAL_PER_MOL:.4f}" in log
        assert f"{limit / KCAL_PER_MOL:.4f}" in brpa("show a.h5").out
    brpa.error(job, "--tol 1e-6")


def test_a_scan_tabulates_and_draws_the_interaction(brpa):
    for distance in (2.5, 3.0):
        write("a.xyz", ["He 0 0 0", f"He 0 0 {distance}"])
    job = f"run a.xyz {MP2} --basis cc-pvdz --fragments 1,1"
    brpa(job, "--scan frames -o he.h5")
    brpa(job, "--scan frames -o he.h5")
    rows = list(csv.DictReader(Path("he.csv").read_text().splitlines()))
    expected = brpa.json(job, "--frame 2")["e_interaction"]
    assert float(rows[1]["e_interaction"]) == pytest.approx(expected, abs=1e-10)
    brpa("plot he.csv")
    assert Path("he.png").stat().st_size > 10_000


def test_the_calculator_takes_fragments_and_a_limit(brpa):
    from ase.io import read
    from ase.units import Hartree

    from brpa_mpi.ase import BRPACalculator

    expected = brpa.json("run", write("a.xyz"), MP2, "--basis cc-pv[dt]z --fragments 1,2")
    calculator = BRPACalculator(
        method="mp2", density_fit=True, basis="cc-pv[dt]z", fragments=[1, 2]
    )
    energy = calculator.get_potential_energy(read("a.xyz")) / Hartree
    assert energy == pytest.approx(expected["e_tot"], abs=1e-7)
    assert calculator.result.e_interaction == pytest.approx(expected["e_interaction"], abs=1e-7)


def test_the_plan_is_that_of_the_largest_part(brpa):
    job = f"plan {write('a.xyz')} {MP2} --basis"
    found = brpa.json(job, "cc-pv[dt]z --fragments 1,2")["memory_per_rank"]
    assert found == brpa.json(job, "cc-pvtz")["memory_per_rank"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--basis cc-pvdz --fragments 1,1", "does not divide its 3 atoms"),
        ("--basis cc-pvdz --fragments 1,2 --charge 1", "--fragment-charges"),
        ("--basis cc-pvdz --fragments 1,2 --fragment-spins 0,0", "fragment 1: 3 electrons"),
        ("--basis cc-pvdz --fragments 1,2 --fragment-charges 1", "one value for each"),
        ("--basis cc-pvdz --fragments 1,2 --frozen 1", "frozen core"),
        ("--basis cc-pvdz --fragment-charges 1,0", "needs fragments"),
        ("--basis cc-pv[qt]z", "two rising sizes"),
        ("--basis cc-pv[dtq]z", "two rising sizes"),
        ("--basis cc-pv[dt]z --basis H=cc-pv[tq]z", "must all match"),
        ("--basis def2-[dt]zvp", "no basis 'def2-dzvp'"),
        ("--model hubbard --u 1 --fragments 1,2", "does not apply"),
    ],
)
def test_bad_input_is_refused_before_any_work(brpa, flags, message):
    assert message in brpa.error("run", write("a.xyz"), "--method mp2 -o a.h5", flags)
    assert not list(Path().glob("*.h5"))
