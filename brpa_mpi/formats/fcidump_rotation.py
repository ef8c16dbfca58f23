"""From complex orbitals in conjugate pairs, such as plane waves, to real ones."""

import numpy as np
from scipy import sparse

from brpa_mpi.arrays import Array
from brpa_mpi.formats.fcidump_body import AGREEMENT, Entries

# A rotated integral sums up to 16 of the file's, each with a weight of 1/4.
_ROTATED_AGREEMENT = 4 * AGREEMENT


def in_real_orbitals(h: Array, eri: Entries) -> tuple[Array, Array] | None:
    """h and the packed matrix (pq|rs), or None unless they come out real and eightfold."""
    size = len(h)
    integrals = _fourfold_matrix(eri, size)
    conjugation = _conjugation(h, integrals)
    if conjugation is None:
        return None
    orbitals = _cosines_and_sines(conjugation)
    core = orbitals.conj().T @ h @ orbitals
    pairs = sparse.csc_array(sparse.kron(orbitals.conj(), orbitals, "csc"))
    p, q = np.tril_indices(size)
    forward, backward = pairs[:, p * size + q], pairs[:, q * size + p]
    packed = (forward + backward) / 2
    rotated = packed.T @ integrals @ packed
    asymmetry = (forward - backward).T @ integrals @ pairs / 2
    miss = max(abs(rotated.imag).max(), abs(asymmetry).max())
    if miss > _ROTATED_AGREEMENT * eri.largest:
        return None
    if np.abs(core.imag).max() > _ROTATED_AGREEMENT * np.abs(h).max():
        return None
    return core.real, rotated.real.toarray()


def _fourfold_matrix(eri: Entries, size: int) -> sparse.csr_array:
    """(pq|rs) at [p * size + q, r * size + s]."""
    _, first, group = np.unique(eri.keys(size, real=False), return_index=True, return_inverse=True)
    eri.check_repeats(eri.values[first][group])
    p, q, r, s = eri.indices[first].T
    pq, rs, qp, sr = p * size + q, r * size + s, q * size + p, s * size + r
    rows, columns = np.r_[pq, rs, qp, sr], np.r_[rs, pq, sr, qp]
    _, once = np.unique(rows * size**2 + columns, return_index=True)
    values = np.tile(eri.values[first], 4)[once]
    return sparse.csr_array((values, (rows[once], columns[once])), shape=(size**2, size**2))


def _conjugation(h: Array, integrals: sparse.csr_array) -> Array | None:
    """The signed permutation C with conj(phi_p) = sum_q C[q, p] phi_q, if there is one.

    h plus the potential of a random charge is a real operator without degeneracies, so its
    eigenvectors U are real functions but for their phases. The phases that make a second such
    operator real give C = U U^T.
    """
    size, rng = len(h), np.random.default_rng(0)

    def real_operator() -> Array:
        potential = (integrals @ rng.normal(size=size**2)).reshape(size, size)
        potential = potential + potential.T + 1j * (potential - potential.T)
        return potential / np.abs(potential).max() + rng.normal() * h / (np.abs(h).max() or 1)

    vectors = np.linalg.eigh(real_operator())[1]
    coupling = vectors.conj().T @ real_operator() @ vectors
    conjugation = np.zeros((size, size))
    for members, phases in _real_phases(coupling):
        real = vectors[:, members] * phases
        block = real @ real.T  # each group is left with one common phase
        pivot = block.flat[np.abs(block).argmax()]
        conjugation += (block * abs(pivot) / pivot).real
    conjugation = conjugation.round()
    return conjugation if np.array_equal(conjugation @ conjugation, np.eye(size)) else None


def _real_phases(coupling: Array) -> list[tuple[Array, Array]]:
    """Each group of coupled vectors, with the phases that make its strongest couplings real."""
    strength = np.abs(coupling)
    phases, groups = np.ones(len(coupling), complex), np.full(len(coupling), -1)
    for _ in range(len(coupling)):
        links = strength * np.outer(groups >= 0, groups < 0)
        old, new = np.unravel_index(links.argmax(), links.shape)
        if links[old, new] > np.sqrt(AGREEMENT) * strength.max():
            groups[new] = groups[old]
            phases[new] = phases[old] * strength[old, new] / coupling[old, new]
        else:
            groups[groups.argmin()] = groups.max() + 1
    return [(groups == group, phases[groups == group]) for group in range(groups.max() + 1)]


def _cosines_and_sines(conjugation: Array) -> Array:
    """Columns phi + conj(phi) and (phi - conj(phi)) / i, normalised, in the places of the pair."""
    own = np.eye(len(conjugation))
    place, partner = np.arange(len(own)), np.abs(conjugation).argmax(axis=0)
    cosine = (place < partner) | (conjugation.diagonal() > 0)
    orbitals = np.where(cosine, own + conjugation, (own - conjugation) / 1j)
    return orbitals / np.linalg.norm(orbitals, axis=0)
