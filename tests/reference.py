"""Brute-force spin-orbital theory: full amplitudes, exact denominators, no shared code."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag


@dataclass
class Exact:
    direct: float
    exchange: float
    sigma: list  # for each spin, in the basis of the integrals
    opposite_spin: float


def grid_integrals(v):
    """(pq|rs) of a density-density interaction."""
    sites = np.eye(len(v))
    return np.einsum("px,qx,xy,ry,sy->pqrs", sites, sites, v, sites, sites, optimize=True)


def fock_matrices(h, eri, densities):
    hartree = np.einsum("pqrs,rs->pq", eri, sum(densities))
    return [h + hartree - np.einsum("prsq,rs->pq", eri, density) for density in densities]


def ring_amplitudes(coupling, w):
    """The stabilising root of K + (w + K) T + T (w + K) + T K T = 0, by diagonalisation."""
    root = np.sqrt(w)
    squares, modes = np.linalg.eigh(np.diag(w**2) + 2 * root[:, None] * coupling * root)
    assert squares[0] > 0, "the RPA is unstable"
    plus = root[:, None] * modes / squares**0.25
    minus = modes / root[:, None] * squares**0.25
    return (plus - minus) @ np.linalg.inv(plus + minus)


def adiabatic_amplitudes(coupling, w):
    """The RPA pair density, averaged over the coupling strength."""
    root = np.sqrt(w)

    def at_strength(strength):
        squares, modes = np.linalg.eigh(
            np.diag(w**2) + 2 * strength * root[:, None] * coupling * root
        )
        plus = root[:, None] * modes / squares**0.25
        return plus @ plus.T - np.eye(len(w))

    # Panels that shrink towards zero resolve the sharp onset at a small gap.
    edges = np.append(0, np.geomspace(1e-7, 1, 16))
    points, weights = np.polynomial.legendre.leggauss(12)
    return sum(
        (b - a) / 2 * weight * at_strength(a + (b - a) * (point + 1) / 2)
        for a, b in pairwise(edges)
        for point, weight in zip(points, weights, strict=True)
    )


def correlation(h, eri, nelec, energies, coeffs, amplitudes):
    """Energies and sigma on any orbitals; `energies` and `coeffs` have one entry a spin."""
    n = len(h)
    phi = np.hstack(coeffs)
    eps = np.concatenate(energies)
    spin = np.repeat([0, 1], n)
    same = spin[:, None] == spin
    filled = np.concatenate([np.arange(n) < count for count in nelec])
    o, u, every = np.flatnonzero(filled), np.flatnonzero(~filled), np.arange(2 * n)
    g = np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, phi, phi, phi, phi, optimize=True)
    g *= same[:, :, None, None] * same
    densities = [c[:, :count] @ c[:, :count].T for c, count in zip(coeffs, nelec, strict=True)]
    focks = fock_matrices(h, eri, densities)
    f0 = block_diag(*[c.T @ f @ c for c, f in zip(coeffs, focks, strict=True)])

    ovov = g[np.ix_(o, u, o, u)]
    allowed = np.flatnonzero(same[np.ix_(o, u)])
    w = (eps[u] - eps[o, None]).ravel()[allowed]
    coupling = ovov.reshape(len(o) * len(u), -1)[np.ix_(allowed, allowed)]
    t = np.zeros((len(o) * len(u),) * 2)
    t[np.ix_(allowed, allowed)] = {
        "first-order": lambda coupling, w: -coupling / (w[:, None] + w),
        "ring": ring_amplitudes,
        "adiabatic": adiabatic_amplitudes,
    }[amplitudes](coupling, w)
    t = t.reshape(ovov.shape)

    antisymmetric = t - t.transpose(0, 3, 2, 1)
    sigma = np.zeros((2 * n, 2 * n))
    sigma[np.ix_(u, o)] += np.einsum("iajb,jb->ai", antisymmetric, f0[np.ix_(o, u)])
    sigma[:, o] += np.einsum("iajb,pajb->pi", antisymmetric, g[np.ix_(every, u, o, u)])
    sigma[u, :] -= np.einsum("iajb,iqjb->aq", antisymmetric, g[np.ix_(o, every, o, u)])
    return Exact(
        direct=0.5 * np.einsum("iajb,iajb", t, ovov),
        exchange=-0.5 * np.einsum("iajb,ibja", t, ovov),
        opposite_spin=0.5 * np.einsum("iajb,iajb,ij", t, ovov, ~same[np.ix_(o, o)]),
        sigma=[c @ sigma[np.ix_(spin == s, spin == s)] @ c.T for s, c in enumerate(coeffs)],
    )
