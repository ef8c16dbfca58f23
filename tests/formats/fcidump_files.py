"""Small FCIDUMP files in the dialects of other programs, and what should be read from them."""

import numpy as np

from brpa_mpi.formats.fcidump import interpret_fcidump

FOURFOLD = [(0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 2, 1, 0)]
EIGHTFOLD = FOURFOLD + [(q, p, r, s) for p, q, r, s in FOURFOLD]


def listing(symmetry, choose):
    """Lists each integral in the orders that `choose` picks from its sorted equivalents."""

    def orders(index):
        equivalents = sorted({tuple(index[axis] for axis in order) for order in symmetry})
        return choose(equivalents) if index == equivalents[0] else []

    return orders


CANONICAL = listing(EIGHTFOLD, lambda orders: orders[-1:])
FOURFOLD_UNIQUE = listing(FOURFOLD, lambda orders: orders[:1])
EVERY = listing(FOURFOLD, lambda orders: orders)


def write(h, eri, keys="NELEC=2", orders=CANONICAL, cutoff=1e-12, norb=None):
    text = f"&FCI NORB={norb or len(h)},{keys} /\n"
    for index in map(tuple, np.argwhere(np.abs(eri) > cutoff).tolist()):
        for p, q, r, s in orders(index):
            text += f"{eri[p, q, r, s]:.16e} {p + 1} {q + 1} {r + 1} {s + 1}\n"
    for p, q in zip(*np.tril_indices(len(h)), strict=True):
        if p == q or abs(h[p, q]) > cutoff:
            text += f"{h[p, q]:.16e} {p + 1} {q + 1} 0 0\n"
    return text


def interpret(folder, text, **state):
    (folder / "FCIDUMP").write_text(text)
    return interpret_fcidump(folder / "FCIDUMP", 1e-9, **state)


def in_orbitals(h, eri, c):
    """The integrals in the columns of `c`, which must leave them real."""
    h = c.conj().T @ h @ c
    eri = np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, c.conj(), c, c.conj(), c, optimize=True)
    assert max(np.abs(h.imag).max(), np.abs(eri.imag).max()) < 1e-12
    return h.real, eri.real


def on_sites(v):
    return np.einsum("pr,pq,rs->pqrs", v, np.eye(len(v)), np.eye(len(v)))


def plane_waves(size, u=4.0, twist=0.0):
    """A Hubbard ring, threaded by a flux if it has a twist."""
    p, q, r, s = np.indices((size,) * 4)
    h = np.diag(-2 * np.cos(2 * np.pi * np.arange(size) / size + twist))
    return h, u / size * ((p - q + r - s) % size == 0)


def pair_levels(h, eri):
    """The exact spectrum of one up and one down electron, which no choice of orbitals changes."""
    one = np.eye(len(h))
    repulsion = eri.transpose(0, 2, 1, 3).reshape(len(h) ** 2, -1)
    return np.linalg.eigvalsh(np.kron(h, one) + np.kron(one, h) + repulsion)


def integrals_of(hamiltonian):
    """h and (pq|rs), from the Coulomb field that an up density exerts on the down electrons."""
    size, h = hamiltonian.size, hamiltonian.core(1)
    eri = np.zeros((size,) * 4)
    for p, q in np.ndindex(size, size):
        density = np.zeros((size, size))
        density[p, q] = 0.5
        eri[p, q] = hamiltonian.fock([density + density.T, 0 * density])[1] - h
    return h, eri
