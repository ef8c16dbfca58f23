import numpy as np
import pytest

from brpa_mpi import InputError
from brpa_mpi.formats.geometry import read_frames
from brpa_mpi.units import ANGSTROM
from tests.geometries import OH, pdb, polygon, saved, v2000, v3000

pytestmark = pytest.mark.usefixtures("folder")
V2000 = v2000(OH, [(1, 2, 1)], "M  CHG  1   1  -1\n")
V3000 = v3000([(*OH[0], "CHG=-1"), OH[1]], [(1, 2, 1)])
PDB = pdb([(*OH[0], "1-"), OH[1]])


@pytest.mark.parametrize(
    ("text", "frames"),
    [
        *((text, 1) for text in (V2000, V3000, PDB, V2000.lstrip(), V2000.replace(" V2000", ""))),
        *((text.replace("\n", "\n\n"), 1) for text in (V2000, V3000, PDB)),
        (V2000 + "$$$$ \n" + V3000 + "> <name>\nhydroxide\n\n$$$$", 2),
        (f"MODEL        1\n{PDB}ENDMDL\n" * 2 + "END\n", 2),
    ],
)
def test_ordinary_files_read_alike(text, frames):
    found = read_frames(saved(text))
    assert len(found) == frames
    for atoms in found:
        assert atoms.symbols == ("O", "H")
        assert (atoms.positions == np.array([atom[1:] for atom in OH]) * ANGSTROM).all()
        assert [(each.quantity, each.value) for each in atoms.statements] == [("charge", -1)]


def test_fields_that_touch():
    ring = [(symbol, x, y - 2000, z) for symbol, x, y, z in polygon("C" * 120)]
    bonds = [(i + 1, (i + 1) % 120 + 1, 1 + i % 2) for i in range(120)]
    (atoms,) = read_frames(saved(v2000(ring, bonds)))
    assert atoms.drawing.implicit_hydrogens == (1,) * 120
    assert atoms.positions[0, 1] == -2000 * ANGSTROM


def test_an_alpha_carbon_is_not_calcium():
    rows = pdb([("CA", 0, 0, 0), ("HG1", 0, 0, 1.1)]).replace("UNL", "THR").splitlines()
    assert read_frames(saved("\n".join(row[:66] for row in rows)))[0].symbols == ("C", "H")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (V2000.replace("CHG  1   1", "CHG  1   3"), "line 8: .*there is no atom 3"),
        (V2000.replace("CHG  1", "CHG  2"), "line 8: .*entries that it counts"),
        (V2000.replace(" O ", " R#"), "line 5: .*'R#' is not an element"),
        (V2000.replace("  1  2  1", "  1  2  6"), "line 7: .*not a definite order"),
        (V2000 + "$$$$\n" + V2000.split("M  CHG")[0], "line 17: .*ends too early"),
        (V3000.replace("COUNTS 2", "COUNTS 3"), "declares 3 atoms, but 2"),
        (PDB.replace("1-", "x-"), "line 1: 'x-' is not a formal charge"),
        (PDB.replace(" UNL", "AUNL", 1).replace(" UNL", "BUNL"), "line 2: .*alternate locations"),
    ],
)
def test_bad_files_are_refused_by_line(text, cause):
    with pytest.raises(InputError, match=cause):
        read_frames(saved(text))
