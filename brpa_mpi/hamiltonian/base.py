"""What the SCF cycle and the correlation algorithms may ask of any Hamiltonian."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from brpa_mpi.arrays import Array, real_array
from brpa_mpi.errors import InputError
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.hamiltonian.occupation import OwnDeterminant
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.team import Team


class Hamiltonian(ABC):
    """H in an orthonormal basis of `size` functions, with (pq|rs) = B[pq] V B[rs]^T.

    `size`, `nelec` and `e0` are public. The other members serve the program itself.
    """

    kernel: Kernel  # V
    spin_dependent = False  # each spin has its own basis, so there is no restricted solution
    mesh: Mesh | None = None  # with one, orbitals and their matrices have an axis k after the spin

    def __init__(self, size: int, nelec: int | Sequence[int], e0: float) -> None:
        self.size = size
        self.nelec = spin_counts(nelec, size)
        constant = real_array("e0", e0)
        if constant.ndim:
            raise InputError(f"e0 must be one number, but its shape is {constant.shape}")
        self.e0 = float(constant)

    def rows(self, team: Team) -> Rows:
        """How ranks divide the matrices of the orbitals."""
        return Rows.on_mesh(team, self.size, len(self.mesh)) if self.mesh else Rows(team, self.size)

    def transfer_kernel(self, team: Team) -> Kernel:
        """V as the screening takes it. Collective."""
        return self.kernel

    @abstractmethod
    def core(self, spin: int) -> Array:
        """The one-electron matrix h. Every rank has it."""

    def core_part(self, rows: Rows, spins: int) -> Array:
        """This rank's rows of h, for each spin."""
        return np.array([rows.part(self.core(spin)) for spin in range(spins)])

    @abstractmethod
    def fock(self, densities: Sequence[Array]) -> list[Array]:
        """h + J - K for one density a spin, or for one that both spins share. Rank 0 only."""

    def fock_part(self, rows: Rows, densities: Array) -> Array:
        """This rank's rows of `fock`, from the same rows of the densities. Collective."""
        whole = rows.whole(densities)
        return rows.part(rows.team.on_root(lambda: np.array(self.fock(list(whole)))))

    @abstractmethod
    def vertex(self, team: Team, spin: int, left: Array, right: Array) -> Array:
        """B[p, q, :] for the orbitals in the columns of `left` and `right`. Collective."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that is equal for equal Hamiltonians."""

    @abstractmethod
    def describe(self) -> str:
        """One line for the log."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """What a result file keeps of the Hamiltonian."""

    def guess_parts(self, rows: Rows) -> Iterator[Array]:
        """Starts for the SCF, best first: this rank's rows of a matrix for each spin. Collective.

        The Fock matrices of evenly spread electrons keep every symmetry of H. Bare h would pile
        the charge up where the nuclei attract most.
        """
        spread = [rows.identity() * count / self.size for count in self.nelec]
        yield self.fock_part(rows, np.array(spread))

    def guesses(self) -> list[Array]:
        """The whole of `guess_parts`, made by this rank alone."""
        return list(self.guess_parts(Rows(Team(), self.size)))

    def own_determinant(self, team: Team) -> OwnDeterminant | None:
        """The best determinant of the basis functions, if they may be orbitals. Collective."""
        return None

    def memory(self, ranks: int) -> tuple[float, float]:
        """Bytes that the integrals take: once on each node, and on each rank."""
        return 16.0 * self.size**2, 0.0

    def mean_field_cost(self, ranks: int) -> tuple[float, float] | None:
        """The time of the reference and of later Fock matrices on so many ranks, in DGEMM flops.

        The first part is split over the ranks, and the second is rank 0's. None stands for the
        program's own Hartree-Fock.
        """
        return None

    def vertex_cost(self, left: int, right: int) -> float:
        """The time of `vertex` for so many orbitals, in DGEMM flops."""
        return 60.0 * left * right * self.kernel.size

    def energy_of_parts(self, rows: Rows, densities: Array, focks: Array) -> float:
        """The determinant's energy, e0 + 1/2 tr rho (h + f0), from parts. Collective."""
        return self.e0 + rows.dot(densities, self.core_part(rows, len(focks)) + focks) / len(focks)

    def _digest(self, *arrays: Array) -> str:
        digest = hashlib.sha256(repr((type(self).__name__, self.nelec, self.e0)).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def electron_counts(total: int, spin: int | None = None) -> tuple[int, int]:
    """(up, down) for `total` electrons with 2S = `spin`, by default the lowest."""
    if total < 0:
        raise InputError(f"the charge leaves {total} electrons")
    if spin is None:
        spin = total % 2
    if abs(spin) > total or (total - spin) % 2:
        raise InputError(
            f"{total} electrons cannot have spin 2S = {spin}: "
            "2S must have the parity of the electron count, and not exceed it"
        )
    return (total + spin) // 2, (total - spin) // 2


def spin_counts(nelec: int | Sequence[int], size: int) -> tuple[int, int]:
    counts = real_array("nelec", nelec)
    if counts.shape not in ((), (2,)) or (counts != counts.round()).any():
        raise InputError(f"nelec must be a whole number or a pair (up, down), not {nelec!r}")
    up, down = map(int, counts) if counts.ndim else electron_counts(int(counts))
    if min(up, down) < 0 or max(up, down) > size:
        raise InputError(
            f"nelec = ({up}, {down}) is impossible: each spin holds 0 to {size} electrons"
        )
    return up, down
