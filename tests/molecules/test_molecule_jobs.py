import itertools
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
        (["--basis", "sto-3g", "--reference", "gga_x_lb,"], "only a potential"),
        (["--basis", "sto-3g", "--density-fit", "weigend"], "made for J alone"),
        (["--basis", "sto-3g", "--density-fit", "no-such"], "density_fit 'no-such'"),
        (["--basis", "sto-3g", "--density-fit", "a.nw"], "must be the name"),
        (["--basis", "sto-3g", "--spin", "1"], "parity"),
        (["--basis", "sto-3g", "--algorithm", "cubic"], "needs a grid"),
    ],
)
def test_bad_molecules(flags, cause, brpa):
    assert cause in brpa.error("run", WATER, flags)
    assert not Path("ran").exists()


def test_what_only_saves_time_yields_to_max_memory(brpa):
    job = ["plan", WATER, "--basis aug-cc-pvqz --method mp2"]  # 172 functions
    free, limited = (brpa.json(*job, rest) for rest in ("--max-memory 9GB", "--max-memory 2GB"))
    assert free["memory_per_rank"] - limited["memory_per_rank"] == pytest.approx(172**4, rel=0.01)


def test_a_fit_that_has_no_room_is_refused_at_once(brpa):
    Path("a.xyz").write_text(
        "10\n\n" + "".join(f"Ne {i % 5 * 2} {i // 5 * 2} 0\n" for i in range(10))
    )
    job = "run a.xyz --basis aug-cc-pvtz --method hf --density-fit --max-memory 600MB"
    assert "It would fit with" in brpa.error(job)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        (["--density-fit", WATER], "cc-pvdz-jkfit"),
        ([WATER, "--density-fit"], "cc-pvdz-jkfit"),
        (["--density-fit def2-universal-jkfit", WATER], "def2-universal-jkfit"),
    ],
)
def test_density_fit_matches_pyscf_and_leaves_the_input_alone(flags, name, brpa):
    from pyscf import gto

    mf = gto.M(atom=str(WATER), basis="cc-pvdz", verbose=0).RHF().density_fit(name)
    found = brpa.json("run", *flags, "--basis cc-pvdz --method hf")
    assert found["e_hf"] == pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-9)


def test_the_fit_serves_a_self_consistent_method(brpa):
    from pyscf import gto

    from brpa_mpi.pyscf import BRPA

    mf = gto.M(atom=str(WATER), basis="6-31g", verbose=0).RHF().density_fit().run(conv_tol=1e-11)
    mf.get_jk = mf.get_jk  # a replaced get_jk is used as it is, so this is PySCF's own fit
    found = brpa.json("run", WATER, "--basis 6-31g --density-fit")
    assert found["e_tot"] == pytest.approx(BRPA(mf).run().e_tot, abs=2e-7)


def test_the_log_suggests_the_fit_where_the_scf_is_slow(brpa, monkeypatch):
    job = ["run", WATER, "--basis sto-3g --method hf"]
    assert "--density-fit" not in brpa(*job).out
    monkeypatch.setattr("brpa_mpi.molecules.reference._SLOW_FLOPS", 0)
    assert "--density-fit" in brpa(*job).out
    assert "--density-fit" not in brpa(*job, "--density-fit").out


def test_a_stopped_scf_resumes_from_its_density(brpa, monkeypatch):
    from brpa_mpi.errors import Interrupted

    def first_residual(log):
        return float(next(x for x in log.splitlines() if x.startswith("pyscf")).split()[4])

    def stop_in_the_sixth_cycle(_):
        if next(polls) == 5:
            raise Interrupted("stopped")

    job, polls = ["run", WATER, "--basis 6-31g --density-fit --method mp2"], itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr("brpa_mpi.parallel.runtime.Runtime.poll", stop_in_the_sixth_cycle)
        assert first_residual(brpa(*job, "-o a.h5", status=75).out) > 0.1
    assert first_residual(brpa(*job, "-o a.h5").out) < 1e-3
    assert brpa.json("show a.h5")["e_tot"] == pytest.approx(brpa.json(*job)["e_tot"], abs=1e-7)


@pytest.mark.parametrize(
    ("flags", "energy"),
    [("H --basis sto-3g --charge 1", 0.0), ("He --basis sto-3g --density-fit no", -2.80778396)],
)
def test_nothing_to_converge(flags, energy, brpa):
    element, rest = flags.split(maxsplit=1)
    Path("a.xyz").write_text(f"1\n\n{element} 0 0 0\n")
    assert brpa.json("run a.xyz", rest)["e_tot"] == pytest.approx(energy, abs=1e-7)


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
