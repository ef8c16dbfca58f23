"""Seeded irregular systems with non-HF orbitals, and their brute-force answers."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.hamiltonian.factorised import FactorisedHamiltonian
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models import chain, hydrogen
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import team_of
from tests import reference


@dataclass
class System:
    """A Hamiltonian with fixed orbitals: one set a spin, or one for both."""

    hamiltonian: object
    eri: np.ndarray
    energies: list
    coeffs: list

    def both_spins(self, values):
        return [values[0], values[-1]]

    def channels(self):
        ham = self.hamiltonian
        occupied = [c[:, :n] for c, n in zip(self.both_spins(self.coeffs), ham.nelec, strict=True)]
        focks = reference.fock_matrices(ham.core(0), self.eri, [c @ c.T for c in occupied])
        return [
            Channel(s, 2 // len(self.coeffs), c[:, :n], c[:, n:], e[:n], e[n:], f_ov)
            for s, (e, c, n) in enumerate(zip(self.energies, self.coeffs, ham.nelec, strict=False))
            if (f_ov := c[:, :n].T @ focks[s] @ c[:, n:]).size
        ]

    def exact(self, amplitudes):
        ham = self.hamiltonian
        energies, coeffs = self.both_spins(self.energies), self.both_spins(self.coeffs)
        return reference.correlation(ham.core(0), self.eri, ham.nelec, energies, coeffs, amplitudes)

    def errors(self, algorithm, amplitudes, tol, sigma=True):
        """The algorithm's errors over tol: in the energy per electron, and the largest in sigma."""
        electrons = sum(self.hamiltonian.nelec)
        request = Request(amplitudes, exchange=True, sigma=sigma, error=tol * electrons)
        channels = self.channels()
        solver = create_algorithm(algorithm, self.hamiltonian, request, Runtime(team_of()))
        found = solver(channels)
        exact = self.exact(amplitudes)
        in_energy = abs(found.direct - exact.direct) + abs(found.exchange - exact.exchange)
        pairs = zip(channels, solver.rows.whole(found.sigma), strict=True) if sigma else []
        in_sigma = max([np.abs(s - exact.sigma[c.spin]).max() for c, s in pairs], default=0.0)
        return in_energy / electrons / tol, in_sigma / tol


def random_symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / np.sqrt(2 * size)


def with_orbitals(hamiltonian, eri, rng, gap=0.4, restricted=False, noise=0.2):
    """Orbitals of a perturbed h, with the virtual levels shifted to the given gap."""
    energies, coeffs = [], []
    for count in hamiltonian.nelec[: 1 if restricted else 2]:
        e, c = np.linalg.eigh(hamiltonian.core(0) + noise * random_symmetric(rng, hamiltonian.size))
        if 0 < count < len(e):
            e[count:] += gap - (e[count] - e[count - 1])
        energies.append(e)
        coeffs.append(c)
    return System(hamiltonian, eri, energies, coeffs)


def irregular(seed, size=7, nelec=(4, 2), strength=1.0, gap=0.4, restricted=False):
    """Random hopping and a soft Coulomb interaction between random points."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1.5 * size ** (1 / 3), size=(size, 3))
    v = strength / np.sqrt(1 + ((points[:, None] - points) ** 2).sum(axis=2))
    hamiltonian = GridHamiltonian(random_symmetric(rng, size), v, nelec)
    return with_orbitals(hamiltonian, reference.grid_integrals(v), rng, gap, restricted)


def hubbard_ring(size, u, rng):
    """Half filled, on the orbitals of a perturbed hopping matrix."""
    hopping = -np.roll(np.eye(size), 1, axis=0)
    v = u * np.eye(size)
    hamiltonian = GridHamiltonian(hopping + hopping.T, v, size)
    return with_orbitals(hamiltonian, reference.grid_integrals(v), rng, 1.0, True, 0.1)


def on_sites(hamiltonian, seed, **options):
    rng = np.random.default_rng(seed)
    return with_orbitals(hamiltonian, reference.grid_integrals(hamiltonian.v), rng, **options)


def factorised(seed, size=6, auxiliary=9, nelec=(3, 2), restricted=False):
    """Three-index integrals with an indefinite metric."""
    rng = np.random.default_rng(seed)
    b = 0.4 * np.array([random_symmetric(rng, size) for _ in range(auxiliary)])
    v = np.eye(auxiliary) + 0.3 * random_symmetric(rng, auxiliary)
    v[0, 0] = -0.2
    hamiltonian = FactorisedHamiltonian(2 * random_symmetric(rng, size), b, nelec, 0.7, v)
    eri = np.einsum("Ppq,PQ,Qrs->pqrs", b, v, b, optimize=True)
    return with_orbitals(hamiltonian, eri, rng, restricted=restricted)


def cluster(seed, size=8, charge=0, spin=None):
    """A crooked chain of hydrogen molecules."""
    rng = np.random.default_rng(seed)
    return hydrogen(chain(size, 2.1, 0.2) + 0.25 * rng.normal(size=(size, 3)), charge, spin)


REFERENCE_VALUES = json.loads((Path(__file__).parent / "data/reference_values.json").read_text())
