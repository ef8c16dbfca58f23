import pytest
from ase import Atoms
from ase.units import Bohr, Hartree

from brpa_mpi import InputError
from brpa_mpi.ase import BRPACalculator
from brpa_mpi.models import chain, ring

pytestmark = pytest.mark.collective


def test_a_model_in_ev_follows_its_atoms_and_settings():
    atoms = Atoms("H6", ring(6) * Bohr, calculator=BRPACalculator(model="hydrogen"))
    assert atoms.get_potential_energy() == pytest.approx(-3.244923243 * Hartree, abs=2e-5)
    atoms.calc.set(method="hf")
    assert atoms.get_potential_energy() == pytest.approx(-3.226774922 * Hartree, abs=1e-6)
    atoms.positions *= 1.2
    assert atoms.get_potential_energy() > -3.2 * Hartree


def test_a_molecule_takes_its_spin_from_the_atoms():
    pytest.importorskip("pyscf")
    atoms = Atoms("NH2", [[0, 0, 0], [0, 0.8, 0.63], [0, -0.8, 0.63]], magmoms=[1, 0, 0])
    atoms.calc = BRPACalculator(basis="6-31g", auxbasis="exact", method="rpa")
    assert atoms.get_potential_energy() == pytest.approx(-55.640426578 * Hartree, abs=3e-5)


def test_charge_and_spin_come_from_the_atoms_unless_keywords_give_them():
    atoms = Atoms("H4", chain(4) * Bohr, calculator=BRPACalculator(model="hydrogen", method="hf"))

    def electrons():
        atoms.get_potential_energy()
        return tuple(atoms.calc.result.nelec)

    assert electrons() == (2, 2)
    atoms.info["multiplicity"] = 3
    assert electrons() == (3, 1)
    atoms.info.clear()
    atoms.set_initial_charges([0.25] * 4)
    assert electrons() == (2, 1)
    atoms.calc.set(charge=2)
    assert electrons() == (1, 1)


def test_refusals():
    with pytest.raises(InputError, match="did you mean 'basis'"):
        BRPACalculator(bassis="sto-3g")
    crystal = Atoms("H2", [[0, 0, 0], [0, 0, 1]], cell=[3, 3, 3], pbc=True)
    with pytest.raises(InputError, match="periodic"):
        BRPACalculator(model="hydrogen").get_potential_energy(crystal)
