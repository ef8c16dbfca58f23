import hashlib

import numpy as np
import pytest

from brpa_mpi import GridHamiltonian, InputError, solve
from brpa_mpi.formats.fcidump import read_fcidump
from brpa_mpi.job.integrals import from_integrals
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.problem import digest
from tests import reference, systems
from tests.formats.fcidump_files import EVERY, interpret, on_sites, plane_waves, write

MODEL = systems.cluster(2, 4)
HEADER = " &FCI NORB=4,NELEC=4,MS2=0,\n  ORBSYM=1,1,1,1,\n  ISYM=1,\n &END\n"
ZEROS = "0.0 0 0 0 0\n"


def rotation(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]


def lines(array, keep=lambda *_: True):
    padding = " 0 0" * (array.ndim == 2)
    return "".join(
        f"{value:.16E} {' '.join(str(i + 1) for i in index)}{padding}\n"
        for index, value in np.ndenumerate(array)
        if keep(*index) and value
    )


def eri(first, second):
    grid = reference.grid_integrals(MODEL.v)
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", grid, first, first, second, second, optimize=True)


def body(c, keep=lambda p, q, r, s: p >= q and r >= s and (p, q) >= (r, s)):
    return lines(eri(c, c), keep) + lines(c.T @ MODEL.h @ c, lambda p, q: p >= q)


CORE = f"{MODEL.e0!r} 0 0 0 0\n"
CLEAN = HEADER + body(rotation(0)) + CORE


def read(folder, text):
    (folder / "FCIDUMP").write_text(text)
    return read_fcidump(folder / "FCIDUMP", 1e-9)


def energy(hamiltonian, method="rpa+sosex"):
    return solve(hamiltonian, method, tol=1e-9).e_tot


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("&END", "/").lower(),
        CLEAN.replace("E-", "D-").replace("E+", "d+").replace("\n", "\r\n"),
        CLEAN.replace(
            HEADER, "$FCI nelec = 4 Norb =\n 4 ORBSYM=2*0,2*11 ! a/b\n UHF=.FALSE. $END\n\n"
        ),
        CLEAN.replace(HEADER, "&FCI NORB=4,NELEC=4/\n") + "-0.5 1 0 0 0\n0.1 4 0 0 0\n",
        HEADER + CORE + body(rotation(0), lambda *_: True),
        HEADER + body(rotation(1), lambda p, q, r, s: p <= q and r >= s).replace(" ", ", ") + CORE,
    ],
)
def test_dialects_give_one_energy(text, folder):
    assert energy(read(folder, text)) == pytest.approx(energy(MODEL), abs=4e-9)


def test_no_core_energy(folder):
    found = energy(read(folder, CLEAN.removesuffix(CORE)))
    assert found == pytest.approx(energy(MODEL) - MODEL.e0, abs=4e-9)


def test_core_energy_in_the_header(folder):
    text = CLEAN.removesuffix(CORE).replace("ISYM=1", "ECORE=-1.5D0")
    assert read(folder, text).e0 == -1.5


def test_keys_that_are_off_or_only_label_change_nothing(folder):
    keys = "ISYM=0, FROZEN=3*0,0, TREL=.FALSE., NMODE=0, PNTGRP=C2V, IGENERAL=1"
    reading = interpret(folder, CLEAN.replace("ISYM=1", keys))
    assert not reading.notes
    assert reading.hamiltonian.fingerprint() == read(folder, CLEAN).fingerprint()


def test_the_log_names_what_is_not_imposed(folder):
    text = CLEAN.replace("ISYM=1", "ISYM=2,OCC=3,CLOSED=1")
    assert "ISYM, OCC, CLOSED not" in interpret(folder, text.replace("MS2=0", "MS2=2")).notes[0]
    assert interpret(folder, text, spin=0).hamiltonian.nelec == (2, 2)


def spin_orbitals():
    c = rotation(0)
    return np.kron(c.T @ MODEL.h @ c, np.eye(2)), np.kron(eri(c, c), on_sites(np.ones((2, 2))))


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        (lambda: CLEAN, True),
        (lambda: CLEAN.replace("ISYM=1", "OCC=2"), True),
        (lambda: spin_blocked(), True),
        (lambda: write(*plane_waves(3), orders=EVERY), False),
        (lambda: write(*spin_orbitals()), False),
    ],
)
def test_only_a_converted_file_has_more_than_its_bytes_for_identity(text, kept, folder):
    path = folder / "FCIDUMP"
    path.write_text(text())
    system = from_integrals("FCIDUMP", {"input": path}, Options(), {})[2]
    assert (system == digest([{}, hashlib.sha256(path.read_bytes()).hexdigest()])) == kept


def test_density_terms_alone_make_a_grid(folder):
    hamiltonian = read(folder, HEADER + body(np.eye(4)) + "0.0 2 1 1 1\n" + CORE)
    assert isinstance(hamiltonian, GridHamiltonian)
    assert hamiltonian.v == pytest.approx(MODEL.v, abs=1e-15)


def spin_blocked():
    up, down = rotation(1), rotation(2)
    blocks = [
        eri(up, up),
        eri(down, down),
        eri(up, down),
        up.T @ MODEL.h @ up,
        down.T @ MODEL.h @ down,
    ]
    header = HEADER.replace("NELEC=4,MS2=0", "NELEC=3,MS2=1,IUHF=1")
    return header + "".join(lines(block) + ZEROS for block in blocks) + CORE


@pytest.mark.parametrize("method", ["mp2", "brpa"])
def test_spin_blocked_files(method, folder):
    cation = GridHamiltonian(MODEL.h, MODEL.v, (2, 1), MODEL.e0)
    found = energy(read(folder, spin_blocked()), method)
    assert found == pytest.approx(energy(cation, method), abs=6e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("ISYM=1", "TREL=.TRUE."), "line 3: relativistic"),
        (HEADER + "(0.5,0.1) 1 1 1 1\n", "line 5: complex"),
        (HEADER + "0.5 0.1 1 1 1 1\n", "line 5: .*complex"),
        (HEADER + "0.5 1 1 1 1\n\n0.5 1 1 x 1\n", "line 7: 'x' is not a number"),
        (HEADER + "0.5 1 1 1 1\nNaN 1 1 0 0\n", "line 6: 'NaN' is not finite"),
        (HEADER + "0.5 1 1 1 1\n0.5 5 1 0 0\n", "line 6: indices must be"),
        (HEADER + "0.5 1 0 1 1\n", "line 5: .*name no integral"),
        (HEADER + "0.5 1 1 1 1\n", "cut short"),
        (CLEAN + "9.0 1 2 1 1\n", "equivalent integral another value"),
        (CLEAN + "9.0 0 0 0 0\n", "second, different core energy"),
        (CLEAN.replace("NORB=4", "NORB=4000000000"), "line 1: NORB must be"),
        (CLEAN.replace("NORB=4", "NORB=4000"), "the limit is 200"),
        (CLEAN.replace("NELEC=4,", ""), "lacks NELEC"),
        (CLEAN.replace("MS2=0", "MS2=1"), "parity"),
        (CLEAN.replace("&END", ""), "no end"),
        (CLEAN.replace("ISYM=1", "ISYM=3"), "line 3: ISYM.*--spin"),
        (CLEAN.replace("ISYM=1", "NMODE=1"), "line 3: vibrational"),
        (CLEAN.replace("ISYM=1", "FROZEN=0,1,0"), "line 3: FROZEN.*--frozen"),
        (CLEAN.replace("ISYM=1", "FIELD=0.01"), "line 3: the key FIELD is unknown"),
        (CLEAN.replace("ISYM=1", "NELEC=2"), "line 3: NELEC is given twice"),
        (CLEAN.replace("ISYM=1", "ECORE=9.0"), "ECORE differs"),
        (CLEAN.replace("ISYM=1", "UHF=.TRUE."), "spin orbitals"),
        (spin_blocked().replace(",IUHF=1", ""), "IUHF is not 1"),
    ],
)
def test_bad_files(text, cause, folder):
    with pytest.raises(InputError, match=f"FCIDUMP.*{cause}"):
        read(folder, text)
