import numpy as np
import pytest

from brpa_mpi import InputError
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.units import ANGSTROM

CLEAN = "3\nwater\nO 0 0 0.1\nH 0 -0.757 0.587\nH 0 0.757 0.587\n"
POSITIONS = np.array([[0, 0, 0.1], [0, -0.757, 0.587], [0, 0.757, 0.587]])
REORDERED = (
    "3\nProperties=id:I:1:pos:R:3:species:S:1\n7 0 0 .1 O\n8 0 -.757 .587 H\n9 0 .757 .587 H"
)


def read(folder, content, name="a.xyz"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_frames(folder / name)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("water", "Å, 20 °C \x85").encode("latin-1"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", " \t\n", "\r\r\n")),
        *(CLEAN.replace(" ", space) for space in ("\t", "   ", "\xa0")),
        *(
            CLEAN.replace("water", text)
            for text in (
                "",
                "3",
                'a="b',
                "Lattice energy = 3",
                "H 0 0 0",
                'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"',
                "\u2028x\x0c",
            )
        ),
        "\n\n" + CLEAN + "\n\n",
        CLEAN.strip().lower(),
        CLEAN.replace("O", "8").replace("H", "1"),
        CLEAN.replace("O", "O12").replace("H", "h_2"),
        CLEAN.replace("0.587", "5.87D-01 0.3 extra").replace("0.1", "1d-1 # a"),
        CLEAN.replace("-", "\u2212"),
        REORDERED,
        CLEAN.replace("0.1", "1.*^-1") + "1671.4\t3803.6\t3907.7\nO\tO\nInChI=1S/H2O/h1H2\n",
    ],
)
def test_ordinary_files_read_alike(content, folder):
    (atoms,) = read(folder, content, "A.XYZ")
    assert atoms.symbols == ("O", "H", "H")
    assert (atoms.positions == POSITIONS * ANGSTROM).all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("3", "4", 1), "line 1: 4 atoms are declared, but 3"),
        (CLEAN.replace("3", "2", 1), "line 5: more atoms follow"),
        (CLEAN.replace("water\n", ""), "line 1: 3 atoms are declared, but 2"),
        (CLEAN.replace("3", "9" * 12, 1), "line 1: the atom count must be"),
        (CLEAN.replace("0.1", "nan"), "line 3: 'nan' is not finite"),
        (CLEAN.replace("0.1", "1e999"), "line 3: '1e999' is not finite"),
        (CLEAN.replace("0.1", "0,1"), "line 3: .*decimal point"),
        (CLEAN.replace("0.1", "1_0"), "line 3: '1_0' is not a number"),
        (CLEAN.replace("0.1", "__import__('os')"), "is not a number"),
        (CLEAN.replace(" 0.1", ""), "line 3: expected an element and x, y, z"),
        (CLEAN.replace("O", "Qq"), "line 3: 'Qq' is not an element"),
        (CLEAN.replace("O", "O 8.0").replace("H", "H 1.0"), "nuclear charges"),
        (
            CLEAN.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9" units=bohr'),
            "line 2: the structure is periodic",
        ),
        (CLEAN.replace("water", 'pbc="F F T"'), "periodic"),
        (CLEAN.replace("water", " %PBC"), "periodic"),
        (CLEAN.replace("0.587", "0.587 VIRTUAL"), "line 4: the atom is virtual"),
        ("", "empty"),
        (b"\x1f\x8b\x08\x00" + bytes(range(1, 99)), "not a text file"),
    ],
)
def test_bad_files_are_refused_by_line(content, cause, folder):
    with pytest.raises(InputError, match=f"a.xyz.*{cause}"):
        read(folder, content)


def test_a_comment_may_give_the_unit(folder):
    assert (read(folder, CLEAN.replace("water", "units=Bohr"))[0].positions == POSITIONS).all()


@pytest.mark.parametrize("second", ["\n1\n\nX-He 0 0 0\n", ">\n1\nby ORCA\nHe: 0 0 0\n"])
def test_frames_and_ghosts(second, folder):
    frames = read(folder, CLEAN + second)
    assert [frame.symbols for frame in frames] == [("O", "H", "H"), ("ghost-He",)]


@pytest.mark.parametrize("name", ["a.pdb", "a.sdf"])
def test_other_formats_as_ase_writes_them(name, folder):
    import ase.io

    ase.io.write(name, ase.Atoms("OH2", POSITIONS))
    (atoms,) = read(folder, (folder / name).read_text().encode("utf-16"), name)
    assert atoms.positions == pytest.approx(POSITIONS * ANGSTROM)
    with pytest.raises(InputError, match=name):
        read(folder, "nonsense", name)
