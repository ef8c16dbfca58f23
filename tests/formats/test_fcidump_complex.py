import numpy as np
import pytest

from brpa_mpi import InputError, solve
from tests.formats.fcidump_files import (
    CANONICAL,
    EIGHTFOLD,
    EVERY,
    FOURFOLD,
    FOURFOLD_UNIQUE,
    in_orbitals,
    integrals_of,
    interpret,
    listing,
    on_sites,
    pair_levels,
    plane_waves,
    write,
)


def with_momenta(rng, momenta, shells):
    """Orbitals R_shell(r) exp(i m phi) and a random interaction that conserves m."""
    m, shell = np.array(momenta), np.array(shells)
    radial = rng.normal(size=(shell.max() + 1, 6))[shell]
    pairs, transfer = radial[:, None] * radial, m - m[:, None]
    kernels = rng.normal(size=(np.ptp(m) + 1, 6, 6))
    kernels = kernels @ kernels.transpose(0, 2, 1) / 50
    eri = np.einsum("pqx,pqxy,rsy->pqrs", pairs, kernels[np.abs(transfer)], pairs)
    h = pairs @ rng.normal(size=6) * (transfer == 0)
    return h, eri * (transfer[:, :, None, None] + transfer == 0)


def shuffled(rng, h, eri):
    signs = rng.choice([-1, 1], len(h))
    return in_orbitals(h, eri, rng.permutation(np.eye(len(h))) * signs)


def any_one(rng, symmetry):
    return listing(symmetry, lambda orders: [orders[rng.integers(len(orders))]])


def assert_same_hamiltonian(reading, h, eri):
    found = pair_levels(*integrals_of(reading.hamiltonian))
    assert found == pytest.approx(pair_levels(h, eri), abs=1e-8)


def test_a_ring_in_plane_waves_has_its_exact_energy(folder):
    reading = interpret(folder, write(*plane_waves(6), "NELEC=6", EVERY))
    assert solve(reading.hamiltonian, "fci").e_tot == pytest.approx(-3.668706, abs=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_conjugate_pairs_are_rotated_to_real_orbitals(seed, folder):
    rng = np.random.default_rng(seed)
    h, eri = [
        lambda: plane_waves(rng.integers(3, 8), rng.normal()),
        lambda: with_momenta(rng, [0, 0, 1, -1, 1, -1], [0, 1, 2, 2, 3, 3]),
        lambda: with_momenta(rng, [0, 1, -1, 2, -2], [0, 1, 1, 2, 2]),
        lambda: with_momenta(rng, [1, -1], [0, 0]),
    ][seed % 4]()
    h, eri = shuffled(rng, h, eri)
    for orders in (EVERY, FOURFOLD_UNIQUE, any_one(rng, FOURFOLD)):
        assert_same_hamiltonian(interpret(folder, write(h, eri, orders=orders)), h, eri)


@pytest.mark.parametrize("seed", range(18))
def test_other_complex_orbitals_are_refused(seed, folder):
    rng = np.random.default_rng(seed)
    generic = rng.normal(size=(3,) * 4)
    h, eri = [
        lambda: plane_waves(rng.integers(3, 7), rng.normal(), twist=rng.uniform(0.1, 0.4)),
        lambda: with_momenta(rng, range(4), range(4)),
        lambda: (np.eye(3), sum(generic.transpose(order) for order in FOURFOLD)),
    ][seed % 3]()
    h, eri = shuffled(rng, h, eri)
    for orders in (EVERY, FOURFOLD_UNIQUE, any_one(rng, FOURFOLD)):
        with pytest.raises(InputError, match="complex orbitals"):
            interpret(folder, write(h, eri, orders=orders))


@pytest.mark.parametrize("mark", ["SYMLZ=0,1", "KSYM=1,2,KMOD=5"])
def test_the_header_marks_what_the_integrals_cannot_show(mark, folder):
    h, eri = with_momenta(np.random.default_rng(0), [0, 1], [0, 1])
    with pytest.raises(InputError, match=f"momenta in {mark[:4]}.*complex orbitals"):
        interpret(folder, write(h, eri, f"NELEC=2,{mark}", FOURFOLD_UNIQUE))


def test_a_file_that_fits_both_symmetries_is_real_and_the_log_says_so(folder):
    h, eri = real_system(np.random.default_rng(0), "dimer")
    exchange_order = listing(EIGHTFOLD, lambda orders: [orders[len(orders) // 2]])
    reading = interpret(folder, write(h, eri, orders=exchange_order))
    assert_same_hamiltonian(reading, h, eri)
    assert "taken as real" in reading.notes[0]
    assert not interpret(folder, write(h, eri)).notes


def test_real_orbitals_may_bear_labels_of_momentum(folder):
    h, eri = real_system(np.random.default_rng(0), "dense")
    assert not interpret(folder, write(h, eri, "NELEC=2,SYMLZ=2*0,-1,1")).conversions
    h, eri = real_system(np.random.default_rng(0), "rectangle")
    assert not interpret(folder, write(h, eri, "NELEC=2,KSYM=0,1,0,1,KMOD=2")).conversions


def real_system(rng, kind):
    h, eri = rng.normal(size=(4, 4)), rng.normal(size=(4,) * 4)
    if kind == "sparse":
        eri *= rng.random(eri.shape) < 0.02
    h, eri = h + h.T, sum(eri.transpose(order) for order in EIGHTFOLD)
    p, q, r, s = np.indices(eri.shape)
    if kind in ("molecule", "rectangle"):
        square = eri.reshape(16, 16)
        eri = (square @ square).reshape(eri.shape) / 100
    if kind == "rectangle":  # one orbital in each representation of D2
        h, eri = np.diag(h.diagonal()), eri * (p ^ q ^ r ^ s == 0)
    if kind == "kanamori":
        densities = on_sites(3 + 2 * np.eye(4))
        h, eri = np.eye(4), densities + ((p != q) & (p ^ q == r ^ s) & ((p == r) | (p == s)))
    if kind == "dimer":
        hopping = np.array([[0.0, -1], [-1, 0]])
        h, eri = in_orbitals(hopping, on_sites(4 * np.eye(2)), np.linalg.eigh(hopping)[1])
    return h, eri


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["dense", "sparse", "molecule", "rectangle", "kanamori", "dimer"])
def test_real_orbitals_are_read_as_they_stand(kind, seed, folder):
    rng = np.random.default_rng(seed)
    h, eri = shuffled(rng, *real_system(rng, kind))
    cutoff = 1e-12 + 0.02 * seed * np.abs(eri).max()
    dialects = [CANONICAL, EVERY, FOURFOLD_UNIQUE, any_one(rng, EIGHTFOLD)] + [
        listing(EIGHTFOLD, lambda orders, keep=keep: [index for index in orders if keep(*index)])
        for keep in (
            lambda p, q, r, s: p >= q and r >= s,
            lambda p, q, r, s: p <= q and r >= s,
            lambda p, q, r, s: p >= q,
            lambda p, q, r, s: (p, q) >= (r, s),
        )
    ]
    for orders in dialects:
        reading = interpret(folder, write(h, eri, orders=orders, cutoff=cutoff))
        assert not reading.conversions
        found = integrals_of(reading.hamiltonian)[1]
        assert np.abs(found - eri * (np.abs(eri) > cutoff)).max() < 1e-9


def test_plane_waves_in_spin_orbitals(folder):
    h, eri = plane_waves(3)
    doubled = np.kron(h, np.eye(2)), np.kron(eri, on_sites(np.ones((2, 2))))
    reading = interpret(folder, write(*doubled, "NELEC=2,UHF=.TRUE.", FOURFOLD_UNIQUE))
    assert_same_hamiltonian(reading, h, eri)
    in_a_field = doubled[0] + np.diag([0.1, -0.1] * 3), doubled[1]
    with pytest.raises(InputError, match=r"complex orbitals.*each spin"):
        interpret(folder, write(*in_a_field, "NELEC=2,UHF=.TRUE.", FOURFOLD_UNIQUE))
