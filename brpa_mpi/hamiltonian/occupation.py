"""Which basis orbitals to fill, where they may be the Hartree-Fock orbitals of another program.

For occupations n, the Fock matrices F(n) = h + response . n are linear in n. So the energy and the
sum of squares of F's off-diagonal elements are both quadratic forms, and cheap to search. Nothing
here depends on the order or the signs of the orbitals.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array

# Smaller elements of F, as a share of the spectrum's width, are left by rounding or by the
# convergence threshold of the program that made the orbitals.
_CONVERGED = 1e-4
_AUFBAU_ROUNDS = 6


class OwnDeterminant(NamedTuple):
    """A determinant of the basis orbitals themselves."""

    filled: Array  # [spin, p], true or false
    energy: float
    is_solution: bool  # of the Hartree-Fock equations, with the lowest levels filled
    least_energy: float  # of any that was found, which may be below a solution's


def best_determinant(
    cores: Array, response: Array, counts: Sequence[int], e0: float
) -> OwnDeterminant:
    """The solution among the determinants, if one is found, or else the lowest that is found.

    `cores[s, p, q]` is h, and `response[s, p, q, t, k]` is what filling orbital k of spin t adds
    to it. One spin stands for both in a closed shell. The search costs N^4.
    """
    found = []
    for filled in _candidates(cores, response, counts):
        focks = cores + np.tensordot(response, 1.0 * filled)
        energy = e0 + float(np.einsum("spp,sp->", cores + focks, filled)) / len(cores)
        is_solution = all(map(_is_solution, focks, filled))
        is_canonical = is_solution and all(map(_is_diagonal, focks))
        own = OwnDeterminant(filled[[0, -1]], energy, is_solution, energy)
        found.append(((not is_canonical, not is_solution, energy), own))
    best = min(found, key=lambda pair: pair[0])[1]
    return best._replace(least_energy=min(own.energy for _, own in found))


def _candidates(cores: Array, response: Array, counts: Sequence[int]) -> Iterator[Array]:
    spins, size, _ = cores.shape
    levels = np.einsum("spp->sp", cores).ravel()
    repulsion = np.einsum("spptk->sptk", response).reshape(spins * size, -1)
    spread = np.repeat(np.divide(counts, size), size)
    width = np.ptp(levels + repulsion @ spread) or 1.0

    # Canonical orbitals have F_pq(n) = 0 for p != q. These linear conditions usually fix n; where
    # symmetry leaves a choice, the energy makes it.
    lines = response.reshape(-1, spins * size)
    weight = 1 / (_CONVERGED**2 * width)
    linear = levels + weight * (cores.ravel() @ lines - levels @ repulsion)
    penalty = weight * (lines.T @ lines - repulsion.T @ repulsion)
    pull = width * np.eye(spins * size)  # towards evenly spread electrons
    fitted = np.linalg.solve(penalty + pull, pull @ spread - linear - repulsion @ spread)

    for order in (-fitted, levels, levels + repulsion @ spread):
        filled = _lowest(order, counts)
        yield filled
        yield _exchanged(filled, linear, repulsion + penalty)
        yield _exchanged(filled, levels, repulsion)
        for _ in range(_AUFBAU_ROUNDS):
            filled = _lowest(levels + repulsion @ filled.ravel(), counts)
        yield filled


def _lowest(levels: Array, counts: Sequence[int]) -> Array:
    return levels.reshape(len(counts), -1).argsort().argsort() < np.array(counts)[:, None]


def _exchanged(filled: Array, linear: Array, quadratic: Array) -> Array:
    """Move electrons within a spin, best first, while linear . n + n . quadratic n / 2 falls."""
    n, spin = filled.flatten(), np.repeat(np.arange(len(filled)), filled.shape[1])
    curvature = np.add.outer(quadratic.diagonal(), quadratic.diagonal()) / 2 - quadratic
    for _ in range(n.size):
        slope = linear + quadratic @ n
        allowed = np.outer(n, ~n) & np.equal.outer(spin, spin)
        change = np.where(allowed, slope - slope[:, None] + curvature, 0.0)
        source, target = np.unravel_index(change.argmin(), change.shape)
        if change[source, target] >= 0:
            break
        n[source], n[target] = False, True
    return n.reshape(filled.shape)


def _is_solution(fock: Array, filled: Array) -> bool:
    if filled.all() or not filled.any():
        return True
    occupied, virtual = (np.linalg.eigvalsh(fock[np.ix_(x, x)]) for x in (filled, ~filled))
    coupling = np.abs(fock[np.ix_(filled, ~filled)]).max()
    return bool(occupied[-1] < virtual[0] and coupling < _CONVERGED * (virtual[-1] - occupied[0]))


def _is_diagonal(fock: Array) -> bool:
    levels = fock.diagonal()
    return bool(np.abs(fock - np.diag(levels)).max() <= _CONVERGED * np.ptp(levels))
