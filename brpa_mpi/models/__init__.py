"""Model Hamiltonians: geometry in, Hamiltonian out. Lengths are in bohr."""

from brpa_mpi.models.electron_gas_model import electron_gas
from brpa_mpi.models.geometry import chain, ring
from brpa_mpi.models.hydrogen_model import hydrogen
from brpa_mpi.models.lattices import lattice
from brpa_mpi.models.supercell import on_mesh
from brpa_mpi.models.tight_binding import hubbard, ppp

__all__ = ["chain", "electron_gas", "hubbard", "hydrogen", "lattice", "on_mesh", "ppp", "ring"]
