"""ScaLAPACK's routines on one grid of ranks.

They are called through ctypes, since neither PyScalapack nor scalapack4py makes a grid from a
communicator of ours. Each takes this rank's elements of a matrix, as `Placement` deals them.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel import scalapack_library
from brpa_mpi.parallel.launcher import mpi
from brpa_mpi.parallel.placement import Placement
from brpa_mpi.parallel.threads import fitted_threads

_PREFIXES = {"f": "ps", "d": "pd", "F": "pc", "D": "pz"}
# Options of BLACS, which give a sum the same bits in every run and on every rank.
_REPEATABLE, _COHERENT = 15, 16


class Grid:
    """Methods are collective on the grid, and leave their arguments unchanged."""

    def __init__(self, library: Any, context: int, placement: Placement) -> None:
        self._library, self._size, self._block = library, placement.rows.size, placement.block
        self._rows, self._columns = placement.own_indices()
        sizes = self._size, self._size, self._block, self._block
        self._descriptor = np.array([1, context, *sizes, 0, 0, len(self._rows)], np.int32)

    def eigh(self, own: Array) -> tuple[Array, Array]:
        """All eigenvalues of a real matrix, and this rank's elements of the vectors."""
        matrix, vectors = np.array(own, order="F"), np.zeros(own.shape, own.dtype, order="F")
        values = np.zeros(self._size, own.dtype)
        arguments = b"V", b"L", self._size, *self._whole(matrix), values, *self._whole(vectors)
        self._call_with_workspace("syevd", own.dtype, *arguments)
        return values, vectors

    def is_positive_definite(self, own: Array) -> bool:
        return self._cholesky(own) is not None

    def log_determinant(self, own: Array, symmetric: bool) -> float:
        """This rank's share of ln |det|."""
        factor = self._cholesky(own) if symmetric else None
        power, factor = (1, self._lu(own)[0]) if factor is None else (2, factor)
        _, rows, columns = np.intersect1d(self._rows, self._columns, return_indices=True)
        return power * float(np.log(np.abs(factor[rows, columns])).sum())

    def inverse(self, own: Array) -> Array:
        factors, pivots = self._lu(own)
        self._call_with_workspace("getri", own.dtype, self._size, *self._whole(factors), pivots)
        return factors

    def _cholesky(self, own: Array) -> Array | None:
        factor = np.array(own, order="F")
        failed = self._call("potrf", own.dtype, b"L", self._size, *self._whole(factor))
        return None if failed else factor

    def _lu(self, own: Array) -> tuple[Array, Array]:
        factors, pivots = np.array(own, order="F"), np.zeros(self._size + self._block, np.int32)
        self._call("getrf", own.dtype, self._size, self._size, *self._whole(factors), pivots)
        return factors, pivots

    def _whole(self, own: Array) -> tuple[Array, int, int, Array]:
        """How ScaLAPACK is told of a matrix, from its element (1, 1) on."""
        return own, 1, 1, self._descriptor

    def _call_with_workspace(self, name: str, dtype: Any, *arguments: Any) -> None:
        work, integers = np.zeros(1, dtype), np.zeros(1, np.int32)
        self._call(name, dtype, *arguments, work, -1, integers, -1)
        # syevd's answer leaves out the panels of its last step, and a float32 rounds it.
        spare = (
            2 * self._size
            + 2 * (len(self._rows) + len(self._columns) + 3 * self._block) * self._block
        )
        work = np.zeros(int(1.001 * work[0].real) + spare, dtype)
        integers = np.zeros(integers[0] + self._size, np.int32)
        self._call(name, dtype, *arguments, work, len(work), integers, len(integers))

    def _call(self, name: str, dtype: Any, *arguments: Any) -> int:
        """Fortran takes addresses, and then the length of each text. Returns INFO."""
        info = np.zeros(1, np.int32)
        values = [np.array(x, np.int32) if isinstance(x, int) else x for x in (*arguments, info)]
        addresses = [x if isinstance(x, bytes) else ctypes.c_void_p(x.ctypes.data) for x in values]
        lengths = [ctypes.c_size_t(len(x)) for x in values if isinstance(x, bytes)]
        routine = f"{_PREFIXES[dtype.char]}{name}_"
        getattr(self._library, routine)(*addresses, *lengths)
        if info[0] < 0:
            raise RuntimeError(f"{routine} refused argument {-info[0]}; set BRPA_SCALAPACK=off")
        return int(info[0])


@contextmanager
def grid_of(placement: Placement) -> Iterator[Grid | None]:
    """This rank's grid, or None if it is in none. Collective on the whole team.

    ScaLAPACK's work cannot be told from its waiting, so the block counts as one collective.
    """
    team = placement.rows.team
    library = scalapack_library.load(scalapack_library.choice(team).paths)
    with fitted_threads(team), team.traffic.collective():  # it may bring a BLAS of its own
        comm = team.comm.Split(mpi().UNDEFINED if placement.matrix is None else placement.matrix)
        if placement.matrix is None:
            yield None
        else:
            # A communicator is an int in MPICH, and an address in Open MPI.
            handle = ctypes.c_int if mpi()._sizeof(comm) == 4 else ctypes.c_void_p
            system = library.Csys2blacs_handle(handle(comm.handle))
            context = ctypes.c_int(system)
            library.Cblacs_gridinit(ctypes.byref(context), b"R", *placement.shape)
            for option in (_REPEATABLE, _COHERENT):
                library.Cblacs_set(context, option, ctypes.byref(ctypes.c_int(1)))
            yield Grid(library, context.value, placement)
            library.Cblacs_gridexit(context)
            library.Cfree_blacs_system_handle(system)
            comm.Free()
    team.barrier(sleeping=True)
