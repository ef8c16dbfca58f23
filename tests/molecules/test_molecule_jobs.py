from pathlib import Path

import pytest

from tests.launch import JOBS

pytest.importorskip("pyscf")

WATER = JOBS / "water.xyz"


def test_a_molecule_resumes_without_repeating_its_scf(brpa):
    job = ["run", WATER, "--basis 6-31G --auxbasis exact -o a.h5"]
    brpa(*job, "--max-cycle 2", status=3)
    log = brpa(*job).out
    assert "resuming after 2" in log and "\npyscf " not in log
    assert brpa.json("show a.h5")["e_tot"] == pytest.approx(-76.068750729, abs=1e-6)


def test_a_radical(brpa):
    Path("a.xyz").write_text("3\n\nN 0 0 0\nH 0 0.80 0.63\nH 0 -0.80 0.63\n")
    result = brpa.json("run a.xyz --basis 6-31g --auxbasis exact --spin 1 --method rpa+sosex")
    assert result["e_tot"] == pytest.approx(-55.594253294, abs=9e-7)


def test_the_command_matches_the_adapter_on_kohn_sham_orbitals(brpa):
    from pyscf import gto

    from brpa_mpi.pyscf import SOSEX

    mf = gto.M(atom=str(WATER), basis="cc-pvdz", verbose=0).RKS(xc="pbe").run(conv_tol=1e-12)
    expected = SOSEX(mf, frozen=1).run().e_tot
    assert brpa.json("run", JOBS / "water.toml")["e_tot"] == pytest.approx(expected, abs=1e-6)


def test_unrestricted_dissociates_h2_along_a_scan(brpa):
    Path("a.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {r}\n" for r in (0.74, 6.0, 6.2)))
    points = brpa.json("run a.xyz --basis sto-3g --unrestricted --method mp2 --scan frames")[
        "points"
    ]
    assert points[0]["spin_squared"] == pytest.approx(0, abs=1e-6)
    assert [point["e_tot"] for point in points[1:]] == pytest.approx(
        [2 * -0.46658185] * 2, abs=1e-6
    )


def test_a_basis_brings_its_ecp(brpa):
    Path("a.xyz").write_text("1\n\nXe 0 0 0\n")
    assert brpa.json("run a.xyz --basis def2-svp --method hf")["nelec"] == [13, 13]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--basis", "cc-pvxz"], "line 3: PySCF has no basis 'cc-pvxz' for O"),
        (["--basis", "O S\n open('ran','w') 1"], "must be the name"),
        (["--basis", "sto-3g", "--reference", "pbeee"], "known functional"),
        (["--basis", "sto-3g", "--reference", "pbe-d3xx"], "known functional"),
        (["--basis", "sto-3g", "--reference", "wb97x-d"], "cannot run the reference"),
        (["--basis", "sto-3g", "--reference", "scanl"], "Laplacian"),
        (["--basis", "sto-3g", "--spin", "1"], "parity"),
        (["--basis", "sto-3g", "--algorithm", "cubic"], "needs a grid"),
    ],
)
def test_bad_molecules(flags, cause, brpa):
    assert cause in brpa.error("run", WATER, flags)
    assert not Path("ran").exists()


def test_the_integral_cache_of_pyscf_is_planned_and_yields_to_max_memory(brpa):
    job = ["plan", WATER, "--basis aug-cc-pvqz --method mp2"]  # 172 functions
    free, limited = (brpa.json(*job, rest) for rest in ("--max-memory 9GB", "--max-memory 2GB"))
    assert free["memory_per_rank"] - limited["memory_per_rank"] == pytest.approx(172**4, rel=0.01)


@pytest.mark.parametrize(
    ("name", "plain"), [("b3lyp-d3bj", "b3lyp"), ("r2scan-3c", "r2scan"), ("cf22d", "cf22d")]
)
def test_a_functional_with_dispersion_gives_the_orbitals_of_its_plain_form(name, plain, brpa):
    from pyscf import gto

    Path("a.xyz").write_text("1\n\nHe 0 0 0\n")
    mol = gto.M(atom="He", basis="6-31g", verbose=0)
    density = mol.RKS(xc=plain).run(disp=False, conv_tol=1e-12).make_rdm1()
    found = brpa.json("run a.xyz --basis 6-31g --auxbasis exact --method hf --reference", name)
    assert found["e_tot"] == pytest.approx(mol.RHF().energy_tot(density), abs=1e-7)
