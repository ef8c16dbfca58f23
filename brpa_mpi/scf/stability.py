"""Is a Hartree-Fock solution a minimum? If not, which way is down?"""

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.result import Orbitals

# Softer modes are the zero modes of a broken continuous symmetry.
_UNSTABLE = -1e-4


def noise(shape: tuple[int, ...]) -> Array:
    """Fixed, symmetric matrices of norm about 1 that break every symmetry."""
    matrices = np.random.default_rng(0).normal(size=shape)
    return (matrices + matrices.mT) / np.sqrt(8 * shape[-1])


def downhill_densities(hamiltonian: Hamiltonian, orbitals: Orbitals) -> list[Array]:
    """Densities at several distances along the softest mode; none if the solution is stable."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    spins = [
        (coeff[:, :count], coeff[:, count:], (energy[count:] - energy[:count, None]) ** -0.5)
        for energy, coeff, count in zip(*orbitals, hamiltonian.nelec, strict=False)
    ]
    ends = np.cumsum([scale.size for _, _, scale in spins])

    def rotations(vector: Array) -> list[Array]:
        parts = zip(np.split(vector.ravel(), ends[:-1]), spins, strict=True)
        return [part.reshape(scale.shape) * scale for part, (_, _, scale) in parts]

    def couplings(operators: list[Array]) -> Array:
        parts = zip(operators, spins, strict=True)
        return np.concatenate([(o.T @ f @ v * scale).ravel() for f, (o, v, scale) in parts])

    def coupling_term(vector: Array) -> Array:
        """w^-1/2 (Hessian - w) w^-1/2, whose eigenvalues are below -1 for an instability."""
        changes = [o @ x @ v.T for x, (o, v, _) in zip(rotations(vector), spins, strict=True)]
        focks = hamiltonian.fock([change + change.T for change in changes])
        return couplings([fock - hamiltonian.core(spin) for spin, fock in enumerate(focks)])

    size = int(ends[-1])
    if size == 0:
        return []
    if size <= 30:
        values, modes = np.linalg.eigh([coupling_term(unit) for unit in np.eye(size)])
    else:
        start = couplings(list(noise(orbitals.coeff.shape)))
        shifted = LinearOperator(
            (size, size), lambda x: coupling_term(x) + 2 * x.ravel(), dtype=float
        )
        values, modes = eigsh(shifted, 1, which="SA", v0=start, tol=1e-3)
        values -= 2
    if 1 + values[0] > _UNSTABLE:
        return []
    mode = rotations(modes[:, 0])
    largest = max(np.linalg.norm(x, 2) for x in mode if x.size)
    found = []
    for tangent in (0.02, 0.1, 0.3, 0.8, -0.1, -0.3, -0.8):
        pairs = zip(mode, spins, strict=True)
        bases = [np.linalg.qr(o + v @ x.T * (tangent / largest))[0] for x, (o, v, _) in pairs]
        found.append(np.array([basis @ basis.T for basis in bases]))
    return found
