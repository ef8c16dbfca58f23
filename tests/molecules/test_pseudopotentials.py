import re
from pathlib import Path

import numpy as np
import pytest

from brpa_mpi import InputError
from brpa_mpi.formats.atoms import Atoms

pytest.importorskip("pyscf")

from pyscf import gto
from pyscf.data.elements import ELEMENTS

from brpa_mpi.molecules.mole import build_mole
from brpa_mpi.molecules.pseudopotentials import family_ecp, library_entry
from brpa_mpi.pyscf import RPA

HI = "2\n\nH 0 0 0\nI 0 0 1.609\n"
ORBITAL_BASES = [
    name
    for name in (*gto.basis.ALIAS, *gto.basis.GTH_ALIAS)
    if not re.search("fit|ri$|^sap|weigend|ahlrichs|demon", name)
]


def atom(*symbols):
    return Atoms(symbols, 4.0 * np.outer(np.arange(len(symbols)), [0, 0, 1]))


def holds_all_electrons(basis, element):
    """An independent test: do the lowest levels of the bare nucleus come near -Z^2 / 2n^2?

    Sets that were contracted for a relativistic Hamiltonian are judged by their primitives.
    """
    number = gto.charge(element)
    shells = [shell for shell in gto.basis.load(basis, element) if shell[0] <= 1]
    if re.search("dk|^ano", basis):
        shells = gto.uncontract(shells)
    mol = gto.M(atom=element, basis={element: shells}, spin=None, verbose=0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    frame = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    levels = np.linalg.eigvalsh(frame.T @ (mol.intor("int1e_kin") + mol.intor("int1e_nuc")) @ frame)
    shares = -2 * levels[:5] / number**2
    return shares[0] > 0.9 and (number <= 12 or (len(shares) == 5 and 4 * shares[4] > 0.8))


@pytest.mark.parametrize(
    "numbers",
    [(53,), pytest.param((3, 8, 17, 30, 47, 64, 79, 92), marks=pytest.mark.slow)],
    ids=["iodine", "across the table"],
)
def test_every_basis_in_the_library_holds_its_electrons_or_is_refused(numbers):
    outcomes = set()
    for basis in ORBITAL_BASES:
        for element in (ELEMENTS[number] for number in numbers):
            if not library_entry(gto.basis.load, basis, element):
                continue
            try:
                outcome = "ecp" if build_mole(atom(element), basis, None, 0, None).ecp else "bare"
            except InputError as error:
                assert "needs a pseudopotential" in str(error)
                outcome = "refused"
            outcomes.add(outcome)
            if outcome != "ecp" and not basis.startswith("gth"):
                assert holds_all_electrons(basis, element) == (outcome == "bare"), (basis, element)
            assert outcome == "refused" or not basis.startswith("gth")
    assert outcomes == {"ecp", "bare", "refused"}


@pytest.mark.parametrize(
    ("basis", "element", "removed"),
    [
        ("cc-pwCVTZ-PP", "Ag", 28),
        ("qavg-vszps", "O", 2),
        ("pob-tzvp-rev2", "I", 28),
        ("bfd-vdz", "C", 2),
        ("ccecp-aug-cc-pvdz", "Cl", 10),
        ("ccecp-he-cc-pvdz", "Cl", 2),
        ("ccecp-reg-cc-pvdz", "Li", 0),
        ("ccecp-cc-pvdz", "H", 0),
    ],
)
def test_a_family_gets_its_own_ecp(basis, element, removed):
    mol = build_mole(atom(element), basis, None, 0, None)
    assert mol.ecp == {element: family_ecp(basis)}
    assert mol.atom_nelec_core(0) == removed


@pytest.mark.parametrize(
    ("basis", "ecp", "symbols"),
    [
        ("cc-pvdz-pp-nr", None, ["Cu"]),  # made for potentials that the library lacks
        ("def2-mtzvp", None, ["Gd"]),
        ("def2-svp", "none", ["I"]),
        ("def2-mtzvp", "cc-pvdz-pp", ["I", "Cs"]),
        ("gth-dzvp", None, ["H"]),
    ],
)
def test_a_missing_ecp_is_refused_by_name(basis, ecp, symbols):
    with pytest.raises(InputError, match=f"needs a pseudopotential for {symbols[-1]},"):
        build_mole(atom(*symbols), basis, ecp, 0, None)


def test_a_ghost_needs_no_ecp():
    mol = build_mole(atom("He", "ghost-I", "ghost-Gd"), "def2-mtzvp", None, 0, None)
    assert mol.nelectron == 2 and not mol.ecp


def test_zinc(brpa):
    Path("a.xyz").write_text("1\n\nZn 0 0 0\n")
    log = brpa("run a.xyz --basis aug-cc-pvdz-pp --auxbasis exact --method mp2 -o a.h5").out
    assert "ECP cc-pvdz-pp removes 10 electrons (10 from each Zn)" in log
    found = brpa.json("show a.h5")
    assert (found["e_hf"], found["e_corr"]) == pytest.approx((-225.952569, -0.732258), abs=2e-6)


def test_hydrogen_iodide(brpa):
    Path("a.xyz").write_text(HI)
    found = brpa.json("run a.xyz --basis def2-mtzvp --method hf")
    assert found["e_hf"] == pytest.approx(-297.146669, abs=1e-6)


def test_the_adapter_warns_of_a_missing_ecp():
    mf = gto.M(atom="Be", basis="sbkjc", verbose=0).RHF().run()
    with pytest.warns(UserWarning, match="basis of Be was made for a pseudopotential"):
        RPA(mf, auxbasis="exact").kernel()
