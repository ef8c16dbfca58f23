import io
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from brpa_mpi import solve
from brpa_mpi.job import values
from tests import systems
from tests.launch import JOBS

JOB = '# 20 °C\nmodel = "hydrogen"\nlattice = "ring"\nsize = 6\nbond = "1.8 bohr"\nmethod = "mp2"\n'
H6_MP2 = -3.250096065


@pytest.mark.parametrize(
    "content",
    [
        *(JOB.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "latin-1")),
        JOB.replace("\n", "\r\n\r\n").replace(" = ", "\t=\t").encode(),
        JOB.upper().encode(),
        JOB.replace('"1.8 bohr"', "0.9525189796").encode(),
        JOB.replace("1.8 bohr", "9.525189796D-1Å").encode(),
        JOB.replace("method", "[method]\nmethod").encode(),
    ],
)
def test_job_files_as_people_save_them(content, brpa):
    Path("JOB.TOML").write_bytes(content)
    assert brpa.json("run JOB.TOML")["e_tot"] == pytest.approx(H6_MP2, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            JOB.replace("method", "metod"),
            "line 6: metod: unknown key 'metod'; did you mean 'method'",
        ),
        (JOB.replace("bohr", "eV"), "line 5: bond: unknown unit 'ev'"),
        (JOB.replace('"1.8 bohr"', "1.8 bohr"), "not valid TOML.*line 5"),
        (JOB.replace('"1.8 bohr"', "nan"), "line 5: bond: 'nan' is not finite"),
        (JOB.replace("6", "6.5"), "line 4: size: 6.5 is not a whole number"),
        (JOB.replace("6", "60000000000"), "number of sites"),
        (JOB + "Size = 7\n", "given twice"),
        (JOB + "u = 4\n", "u does not apply"),
        (JOB + 'output = "job.toml"\n', "is the job file"),
    ],
)
def test_bad_job_files(text, cause, brpa):
    Path("job.toml").write_text(text)
    assert re.search(cause, brpa.error("run job.toml --overwrite"))


def test_paths_are_relative_to_the_job_file_and_flags_win(brpa):
    Path("sub").mkdir()
    Path("sub/h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    Path("sub/job.toml").write_text(
        'input = "h2.xyz"\nmodel = "hydrogen"\noutput = "h2.h5"\nmethod = "hf"'
    )
    brpa("run sub/job.toml --method rpa")
    assert brpa.json("show sub/h2.h5")["method"] == "rpa"


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (values.energy, "2.4 eV", 0.0881983732),
        (values.energy, "1e-3Ha", 1e-3),
        (values.energy, "2eV", 0.0734986444),
        (values.slope, "2.9 eV/A", 0.0563960),
        (values.memory, "2GB", 2e9),
        (values.memory, "500", 5e8),
        (values.duration, "1-02:03:04", 93784),
        (values.duration, "30m", 1800),
        (values.frozen, "2", 2),
        (values.frozen, "2,", [2]),
    ],
)
def test_values(parse, text, expected):
    assert parse(text) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "name", ["polyene", "pentacene", "antiferromagnet", "ring", "c60", "flake"]
)
def test_the_example_jobs_run(name, brpa):
    assert brpa.json("run", JOBS / f"{name}.toml", "--method mp2 --tol 1e-5")["e_corr"] < 0


def test_own_matrices(brpa):
    model = systems.cluster(0, 5)
    expected = pytest.approx(solve(model, "mp2").e_tot, abs=1e-12)
    np.savez_compressed("a.npz", h=model.h, V=model.v, e0=model.e0)
    with h5py.File("a.h5", "w") as file:
        file.update(h=model.h, v=model.v, nelec=[3, 2])
        file.attrs["e0"] = model.e0
    assert brpa.json("run a.npz --method mp2")["e_tot"] == expected
    assert brpa.json("run a.h5 --method mp2")["e_tot"] == expected
    assert brpa.json("run a.h5 --method mp2 --charge 1")["nelec"] == [2, 2]
    assert "is the input file" in brpa.error("run a.h5 -o a.h5 --overwrite")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_matrix_files_run_no_code_and_claim_no_absurd_size(brpa):
    np.savez("pickle.npz", h=np.array([Trap()], dtype=object), v=np.eye(1))
    assert "pickles are never loaded" in brpa.error("run pickle.npz")
    assert not Path("unpickled").exists()
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile("huge.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    assert "the limit is" in brpa.error("run huge.npz")
    np.savez("half.npz", h=np.eye(2))
    assert "no array named v" in brpa.error("run half.npz")
    Path("cut.npz").write_bytes(Path("half.npz").read_bytes()[:60])
    assert "not a readable" in brpa.error("run cut.npz")
