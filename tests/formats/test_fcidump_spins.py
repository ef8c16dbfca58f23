import numpy as np
import pytest
from scipy.linalg import block_diag

from brpa_mpi import GridHamiltonian, InputError, solve
from tests import systems
from tests.formats.fcidump_files import (
    CANONICAL,
    EVERY,
    in_orbitals,
    integrals_of,
    interpret,
    on_sites,
    write,
)

MODEL = systems.cluster(2, 4)
ALTERNATING, BLOCKED, IRREGULAR = [0, 4, 1, 5, 2, 6, 3, 7], range(8), [0, 4, 5, 1, 2, 6, 7, 3]
UP, DOWN = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 4, 4)))[0]
SITES = np.eye(4)


def two_sets(first, second, order, between=MODEL.v, within=MODEL.v):
    """Two copies of the model, each in its own orbitals, with the interaction `between` them."""
    v = np.block([[within, between], [between, within]])
    c = block_diag(first, second)[:, order]
    return in_orbitals(block_diag(MODEL.h, MODEL.h), on_sites(v), c)


def assert_energy(hamiltonian, nelec):
    expected = solve(GridHamiltonian(MODEL.h, MODEL.v, nelec), "rpa+sosex", tol=1e-9).e_tot
    assert solve(hamiltonian, "rpa+sosex", tol=1e-9).e_tot == pytest.approx(expected, abs=6e-9)


@pytest.mark.parametrize(
    ("order", "mark", "norb", "orders"),
    [
        (ALTERNATING, "UHF=.TRUE.", 8, CANONICAL),
        (ALTERNATING, "IGENERAL=1", 8, CANONICAL),
        (BLOCKED, "IUHF=1", 8, EVERY),
        (BLOCKED, "", 8, EVERY),
        (BLOCKED, "", 4, CANONICAL),
        (IRREGULAR, "", 8, CANONICAL),
    ],
)
@pytest.mark.parametrize("restricted", [True, False])
def test_spin_orbitals(order, mark, norb, orders, restricted, folder):
    integrals = two_sets(UP, UP if restricted else DOWN, order)
    state, nelec = ("NELEC=4", (2, 2)) if restricted else ("NELEC=3,MS2=1", (2, 1))
    reading = interpret(folder, write(*integrals, f"{state},{mark}", orders, norb=norb))
    assert reading.hamiltonian.spin_dependent != restricted
    assert_energy(reading.hamiltonian, nelec)


def test_a_lattice_in_spin_orbitals_is_a_grid(folder):
    text = write(*two_sets(SITES, SITES, ALTERNATING), "NELEC=4,UHF=.TRUE.")
    assert interpret(folder, text).hamiltonian.v == pytest.approx(MODEL.v, abs=1e-14)


@pytest.mark.parametrize("order", [ALTERNATING, BLOCKED])
@pytest.mark.parametrize(
    ("orbitals", "coupling", "mark"),
    [
        (UP, 0.0, "IGENERAL=1"),
        (UP, 0.3, ""),
        (SITES, 0.0, ""),
        (SITES, 0.95, ""),
        (SITES, 1.0, "UHF=.FALSE."),
    ],
)
def test_fragments_and_bands_are_not_spins(orbitals, coupling, mark, order, folder):
    h, eri = two_sets(orbitals, orbitals, order, coupling * MODEL.v)
    reading = interpret(folder, write(h, eri, f"NELEC=4,{mark}"))
    assert np.abs(integrals_of(reading.hamiltonian)[1] - eri).max() < 1e-9


@pytest.mark.parametrize(
    "integrals",
    [
        two_sets(SITES, SITES, ALTERNATING),
        two_sets(SITES, SITES, ALTERNATING, np.eye(4), np.zeros((4, 4))),
        two_sets(UP, DOWN, BLOCKED, 0.98 * MODEL.v),
    ],
)
def test_a_file_that_could_be_either_must_say_which(integrals, folder):
    with pytest.raises(InputError, match=r"Add UHF=\.TRUE\."):
        interpret(folder, write(*integrals, "NELEC=4"))


def test_spins_that_mix_are_refused(folder):
    text = write(*two_sets(UP, UP, ALTERNATING), "NELEC=4,UHF=.TRUE.") + "0.01 2 1 0 0\n"
    with pytest.raises(InputError, match="general spin orbitals"):
        interpret(folder, text)


def test_too_small_a_norb_is_not_taken_for_spin_orbitals(folder):
    with pytest.raises(InputError, match="indices must be whole numbers from 0 to 2"):
        interpret(folder, write(*in_orbitals(MODEL.h, on_sites(MODEL.v), UP), norb=2))
