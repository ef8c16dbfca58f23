"""Periodic systems from the command line and from ASE: files, scans, plans and pictures."""

import shutil
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

from brpa_mpi import InputError, load, solve
from brpa_mpi.cli.stop import Stop
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.models import on_mesh, ppp
from brpa_mpi.store.record import read_record
from brpa_mpi.units import ANGSTROM
from tests.launch import JOBS

GRAPHENE = "--model ppp --lattice honeycomb"
GAS = "--model electron-gas --electrons 14 --rs 1 --cutoff 5"
HELIUM = "--basis 6-31g --auxbasis cc-pvdz-ri --method rpa+sosex"
FILES = {
    "he.xyz": '1\nLattice="2.9 0 0 0 3.0 0 0 0 3.1" Properties=species:S:1:pos:R:3\nHe 0 0 0\n',
    "POSCAR": "helium\n1.0\n2.9 0 0\n0 3.0 0\n0 0 3.1\nHe\n1\nDirect\n0 0 0\n",
    "he.cif": (
        "data_he\n_cell_length_a 2.9\n_cell_length_b 3.0(1)\n_cell_length_c 3.1\n"
        "_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 90\n"
        "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n"
        "_atom_site_occupancy\nHe1 0 0 0 1.0\n"
    ),
}


def write(name, text=None):
    Path(name).write_text(text or FILES[name])
    return name


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\n\n")]
)
def test_every_format_gives_the_same_crystal(folder, name, encoding, ending):
    text = FILES[name].replace("\n", ending.replace("\n\n", "\n")) + ending
    Path(name).write_bytes(text.encode(encoding))
    (atoms,) = read_frames(Path(name))
    assert (atoms.symbols, atoms.periodic_axes) == (("He",), 3)
    assert atoms.cell / ANGSTROM == pytest.approx(np.diag([2.9, 3.0, 3.1]))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("he.cif", "0 0 0 1.0", "0 0 0 0.5", "partly occupied"),
        ("he.cif", "_cell_length_a 2.9\n", "", "no cell"),
        ("he.cif", "loop_", "_chemical_formula_sum 'He H2'\nloop_", "sites and symmetry give He"),
        ("POSCAR", "0 3.0 0", "0 three 0", "not a valid POSCAR"),
        ("POSCAR", "1\nDirect\n0 0 0", "2\nDirect\n0 0 0\n1 0 0", "periodic images"),
        ("he.xyz", "Properties", 'pbc="T F F" Properties', "all three axes"),
    ],
)
def test_bad_structures(folder, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read_frames(Path(write(name, FILES[name].replace(old, new))))


def test_a_space_group_is_applied(folder):
    cell = "".join(f"_cell_length_{x} 5.64\n" for x in "abc")
    cell += "".join(f"_cell_angle_{x} 90\n" for x in ("alpha", "beta", "gamma"))
    group = "_symmetry_space_group_name_H-M 'F m -3 m'\n_symmetry_cell_setting cubic\n"
    columns = ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")
    sites = "".join(f"_atom_site_{x}\n" for x in columns) + "Na1 Na+ 0 0 0 1.\nCl1 Cl- .5 .5 .5 .\n"
    write("salt.cif", f"data_salt\n_chemical_formula_sum 'Cl Na'\n{cell}{group}loop_\n{sites}")
    assert read_frames(Path("salt.cif"))[0].symbols == ("Na",) * 4 + ("Cl",) * 4


def test_the_example_of_diamond_is_its_primitive_cell():
    (atoms,) = read_frames(JOBS / "diamond.cif")
    assert abs(np.linalg.det(atoms.cell / ANGSTROM)) == pytest.approx(3.567**3 / 4, rel=1e-5)
    bond = np.linalg.norm(np.subtract(*atoms.positions)) / ANGSTROM
    assert bond == pytest.approx(3.567 * 3**0.5 / 4, rel=1e-5)


@pytest.mark.collective
def test_a_crystal_by_the_command_equals_pyscf(brpa, team):
    pbc = pytest.importorskip("pyscf.pbc.gto")
    from brpa_mpi.pyscf import SOSEX

    team.on_root(lambda: write("he.cif"))
    brpa("run he.cif --kmesh 2x1x1 --kshift yes,no,no -o he.h5", HELIUM)
    cell = pbc.M(atom="He 0 0 0", a=np.diag([2.9, 3.0, 3.1]), basis="6-31g", verbose=0)
    mf = cell.KRHF(kpts=cell.make_kpts([2, 1, 1], with_gamma_point=False))
    expected = SOSEX(mf.density_fit(auxbasis="cc-pvdz-ri").run(conv_tol=1e-11)).run()
    assert load("he.h5").e_tot == pytest.approx(expected.e_tot, abs=2e-7)


@pytest.mark.collective
def test_a_crystal_resumes_in_its_scf_and_in_its_cycles(brpa, team, monkeypatch):
    pytest.importorskip("pyscf")
    from brpa_mpi.molecules.reference import Journal

    team.on_root(lambda: write("he.xyz"))
    job = "run he.xyz --basis 6-31g --auxbasis cc-pvdz-ri --kmesh 3x1x1"
    with monkeypatch.context() as patch:
        patch.setattr(Stop, "__call__", lambda _: stopping.is_set())
        stopping, record = threading.Event(), Journal.record
        patch.setattr(Journal, "record", lambda *state: (stopping.set(), record(*state)))
        brpa(job, "-o a.h5", status=75)
    assert read_record(Path("a.h5")).snapshot.stage == "hf"
    brpa(job, "-o a.h5 --max-cycle 1", status=3)
    brpa(job, "-o a.h5")
    brpa(job, "-o b.h5")
    assert load("a.h5").cycles_resumed == 1
    assert load("a.h5").e_tot == pytest.approx(load("b.h5").e_tot, abs=2e-7)


def test_the_calculator_takes_kpts_as_ase_means_them(brpa):
    pytest.importorskip("pyscf")
    from ase.io import read
    from ase.units import Hartree

    from brpa_mpi.ase import BRPACalculator

    log = brpa("run", write("POSCAR"), HELIUM, "--kmesh 2x1x1 --kshift yes,no,no -o he.h5").out
    assert "Madelung" in log
    atoms = read("POSCAR")
    atoms.calc = BRPACalculator(
        basis="6-31g", auxbasis="cc-pvdz-ri", method="rpa+sosex", kpts=(2, 1, 1)
    )
    assert atoms.get_potential_energy() / Hartree == pytest.approx(load("he.h5").e_tot, abs=2e-7)
    brpa("plot he.h5")
    assert Path("he.png").stat().st_size > 10_000


def test_stated_moments_start_an_antiferromagnet(brpa):
    pytest.importorskip("pyscf")
    head = 'Lattice="5 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3:initial_magmoms:R:1'
    write("h.xyz", f"2\n{head}\nH 0 0 0 1\nH 2.5 0 0 -1\n")
    brpa("run h.xyz --basis sto-3g --auxbasis cc-pvdz-ri --kmesh 1 --method hf -o h.h5")
    with h5py.File("h.h5") as file:
        up, down = np.abs(file["input/basis"][0] @ load("h.h5").mo_coeff[:, 0, :, :1])[..., 0]
    assert up[0] > 5 * up[1] and down[1] > 5 * down[0]


def test_a_lattice_by_the_command_has_format_2_and_bands(brpa):
    found = brpa.json("run", GRAPHENE, "--kmesh 4x4 -o a.h5")
    expected = solve(on_mesh(ppp, "honeycomb", 4, bond=1.4 * ANGSTROM))
    assert found["e_tot"] == pytest.approx(expected.e_tot, abs=1e-12)
    assert brpa.json("show a.h5")["e_tot"] == found["e_tot"]
    brpa("run", GAS, "-o b.h5")
    for name, version in (("a", 2), ("b", 1)):
        with h5py.File(f"{name}.h5") as file:
            assert file.attrs["format_version"] == version
        brpa(f"plot {name}.h5")
        assert Path(f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["result", "checkpoint"])
def test_format_version_2_opens_and_belongs_to_its_job(brpa, name):
    """The format_2 files stand for what users have stored. Never write them again."""
    shutil.copy(Path(__file__).parents[1] / f"data/format_2_{name}.h5", "old.h5")
    found, fresh = (
        brpa.json("run", GRAPHENE, "--kmesh 4x2 -o old.h5"),
        brpa.json("run", GRAPHENE, "--kmesh 4x2"),
    )
    assert found["cycles_resumed"] >= 2
    assert found["e_tot"] == pytest.approx(fresh["e_tot"], abs=2e-7)
    assert load("old.h5").mo_coeff.shape == (2, 8, 2, 2)


@pytest.mark.parametrize("meshes", ["4,5,7", "4x4,5x5,7x7"])
def test_a_scan_of_meshes_gives_the_limit(brpa, meshes):
    found = brpa.json("run", GRAPHENE, f"--method mp2 --scan kmesh={meshes}")
    _, small, large = (point["e_tot"] for point in found["points"])
    assert found["limit"]["e_tot"] == pytest.approx((49 * large - 25 * small) / 24)


@pytest.mark.parametrize(
    ("job", "algorithm"),
    [
        (f"{GRAPHENE} --kmesh 50", "k-cubic"),
        ("--model electron-gas --electrons 1030 --rs 2 --cutoff 100", "plane-waves"),
        (f"{JOBS}/diamond.cif --basis gth-dzvp --pseudo gth-pade --kmesh 3", "k-quintic"),
    ],
)
def test_plans(brpa, job, algorithm):
    if "cif" in job:
        pytest.importorskip("pyscf")
    one, many = (brpa.json("plan", job, f"--ranks {ranks}") for ranks in (1, 8))
    assert one["algorithm"] == algorithm
    assert 1e8 < many["memory_per_rank"] <= one["memory_per_rank"] < 1e10
    assert "needs about" in brpa.error("run", job, "--max-memory 100MB")


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ("he.cif --basis 6-31g", "is periodic, and needs a mesh"),
        ("he.cif --model hubbard --u 1", "the structure is periodic"),
        ("he.cif --basis gth-szv --kmesh 2", "needs a pseudopotential"),
        ("he.cif --basis gth-szv --pseudo gth-none --kmesh 2", "no pseudo"),
        ("he.cif --basis 6-31g --kmesh 2x2", "one for each of the 3"),
        ("he.cif --basis 6-31g --kmesh 0", "positive"),
        ("he.cif --basis 6-31g --kmesh 2 --charge 2", "must be neutral"),
        ("he.cif --basis 6-31g --kmesh 2 --auxbasis exact", "always density-fitted"),
        ("he.cif --basis 6-31g --kmesh 2 --auxbasis weigend", "J alone"),
        ("he.cif --basis cc-pv[dt]z --kmesh 2", "need a molecule"),
        (f"{JOBS}/water.xyz --basis 6-31g --kmesh 2", "kmesh needs a lattice"),
        (f"{JOBS}/water.xyz --basis 6-31g --pseudo gth-pade", "does not apply"),
        ("--model hubbard --u 1 --lattice square --kmesh 4", "odd number"),
        ("--model hubbard --u 1 --lattice ring --size 6 --kmesh 4", "no ring"),
        ("--model electron-gas --electrons 14 --rs 1", "needs cutoff"),
        (f"{GAS} --spin 2", "does not apply"),
        (f"{GAS} --unrestricted", "closed shell"),
    ],
)
def test_refusals(brpa, job, message):
    pytest.importorskip("pyscf")
    write("he.cif")
    assert message in brpa.error("run", job)
