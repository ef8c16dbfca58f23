"""Whether the real numbers of an FCIDUMP file belong to complex orbitals.

All orbitals have the fourfold symmetry (pq|rs) = (rs|pq) = (qp|sr) = (sr|qp). Only real ones
make (pq|rs) equal to its twin (qp|rs), which gives eightfold symmetry. A twin that is not listed
is thus a copy if the orbitals are real, and zero if they are complex.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from brpa_mpi.arrays import Array
from brpa_mpi.formats.fcidump_body import AGREEMENT, Entries
from brpa_mpi.formats.fcidump_header import Momenta

# Smaller integrals, relative to the largest, prove nothing: the writer may have cut off a twin.
_SIGNIFICANT = 1e-4
# Plane waves meet the Schwarz inequality with equality, so it needs room for rounding.
_SCHWARZ_MARGIN = 1.001


class Verdict(NamedTuple):
    complex_because: str | None = None  # None for real orbitals
    certain: bool = True


def judge_orbitals(h: Array, eri: Entries, momenta: Momenta | None) -> Verdict:
    """Real, as the format presumes, unless the file shows otherwise."""
    size = len(h)
    p, q, r, s = eri.indices.T
    twinned = eri.where((p != q) & (r != s))
    p, q, r, s = twinned.indices.T
    _, group = np.unique(twinned.keys(size, real=True), return_inverse=True)
    side = ((p > q) == (r > s)).astype(int)  # an integral and its twin lie on opposite sides
    sides = np.full((2, len(twinned)), np.nan)
    sides[side, group] = twinned.values
    twins = sides[1 - side, group]
    if (np.abs(twins - twinned.values) > AGREEMENT * eri.largest).any():
        return Verdict("(ij|kl) and (ji|kl) differ")

    cutoff = _SIGNIFICANT * eri.largest
    lone = twinned.where(np.isnan(twins) & (np.abs(twinned.values) > cutoff))
    if not len(lone):
        return Verdict()
    significant = eri.where(np.abs(eri.values) > cutoff)
    if momenta and _forbid_twins(momenta, lone, significant):
        return Verdict(f"the integrals conserve the momenta in {momenta.key}")
    if _lists_conjugates(lone, size):
        return Verdict("(ji|lk) is listed beside (ij|kl), but (ji|kl) is not")
    if not _transfer_momentum(lone, significant, size):
        return Verdict()
    lone = lone.where(_obey_schwarz(lone, eri, size))
    if _like_waves(h, lone, eri):
        return Verdict("the listed integrals follow the selection rule of a momentum")
    return Verdict(certain=not len(lone))


def _forbid_twins(momenta: Momenta, lone: Entries, eri: Entries) -> bool:
    """Real orbitals may bear labels of momentum too, but then their integrals ignore them."""
    twins = lone.indices[:, [1, 0, 2, 3]]
    return bool(momenta.conserved(eri.indices).all() and not momenta.conserved(twins).any())


def _lists_conjugates(lone: Entries, size: int) -> bool:
    """A writer that knew its orbitals to be real would not repeat just this order every time."""
    p, q, r, s = lone.indices.T
    shape = (size,) * 4
    listed = np.ravel_multi_index((p, q, r, s), shape)
    return bool(np.isin(np.ravel_multi_index((q, p, s, r), shape), listed).all())


def _transfer_momentum(lone: Entries, eri: Entries, size: int) -> bool:
    """Whether a conservation law could make every missing twin zero.

    A non-zero (pq|rs) says that the pairs pq and sr carry the same momentum. The twin vanishes
    only if pq and qp carry different ones, so no chain of integrals may link the two. One
    integral (pq|pq) or (pq|rr), as files of real orbitals have, is such a chain.
    """
    p, q, r, s = eri.indices.T
    ends = np.r_[p * size + q, q * size + p], np.r_[s * size + r, r * size + s]
    links = coo_array((np.ones(2 * len(eri), bool), ends), shape=(size**2, size**2))
    momentum = connected_components(links, directed=False)[1].reshape(size, size)
    p, q = lone.indices.T[:2]
    return bool((momentum[p, q] != momentum[q, p]).all())


def _obey_schwarz(lone: Entries, eri: Entries, size: int) -> Array:
    """Complex orbitals list the integrals that bound theirs: |(pq|rs)|^2 <= (pq|qp) (rs|sr)."""
    p, q, r, s = eri.indices.T
    exchange = _two_index(eri.where((p == s) & (q == r)), size)
    p, q, r, s = lone.indices.T
    return lone.values**2 <= _SCHWARZ_MARGIN * np.abs(exchange[p, q] * exchange[r, s])


def _like_waves(h: Array, lone: Entries, eri: Entries) -> bool:
    """Tells waves from real orbitals whose few integrals fit a selection rule by chance."""
    p, q, r, s = eri.indices.T
    coulomb = _two_index(eri.where((p == q) & (r == s)), len(h))
    p, q, r, s = lone.indices.T
    # Conjugate orbitals have one density and one energy. Plane waves all have one density.
    spread = np.ptp([coulomb[p, p], coulomb[p, q], coulomb[q, q]], axis=0)
    one_density = spread <= AGREEMENT * eri.largest
    one_energy = np.abs(h[p, p] - h[q, q]) <= AGREEMENT * np.abs(h).max()
    conjugate = one_density & one_energy & (coulomb[p, p] != 0)
    shared = np.sum([p == r, p == s, q == r, q == s], axis=0)
    # Real orbitals with (pq|qr) have p and r of one symmetry, and so would have (pr|qq) too.
    return bool((conjugate | (shared == 1) | (one_density & (shared == 0))).any())


def _two_index(eri: Entries, size: int) -> Array:
    """The symmetric matrix [p, r] of integrals (pp|rr), or of integrals (pr|rp)."""
    return eri.matrix(eri.indices[:, 0], eri.indices[:, 2], size)
