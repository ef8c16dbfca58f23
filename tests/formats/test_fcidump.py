import numpy as np
import pytest

from brpa_mpi import GridHamiltonian, InputError, solve
from brpa_mpi.formats.fcidump import read_fcidump
from tests import reference, systems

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
        (CLEAN.replace("ISYM=1", "UHF=.TRUE."), "spin orbitals"),
        (spin_blocked().replace(",IUHF=1", ""), "IUHF is not 1"),
    ],
)
def test_bad_files(text, cause, folder):
    with pytest.raises(InputError, match=f"FCIDUMP.*{cause}"):
        read(folder, text)
