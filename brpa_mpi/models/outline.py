"""A large grid Hamiltonian as far as a plan needs it, without any N x N matrix.

Two small pieces of the system stand in for it. They tell how V will be applied, and how the
spectrum changes with the size.
"""

from collections.abc import Callable, Sequence

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian, spin_counts
from brpa_mpi.hamiltonian.fft_kernel import FftKernel
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.hamiltonian.kernels import DiagonalKernel, Kernel, SparseKernel
from brpa_mpi.hamiltonian.layout import Layout
from brpa_mpi.hamiltonian.structure import NEARLY
from brpa_mpi.models.sites import Sites, find_layout

OUTLINED_ABOVE = 1200  # sites; a smaller system is built and diagonalised within a second
PIECE_SIZES = 150, 600
_LARGEST_CELL = 4  # of a ring or a chain, as in `detect_kernel`
_SAME_DISTANCE = 1e-3  # bohr, which changes V by about NEARLY


class GridOutline(GridHamiltonian):
    """Has the size, the electrons and the kernel's cost, but no h or V: it cannot be solved."""

    def __init__(
        self,
        size: int,
        nelec: int | Sequence[int],
        pieces: Sequence[GridHamiltonian],
        layout: Layout | None,
    ) -> None:
        """`layout` places the sites of the last, largest piece on the whole system's lattice."""
        Hamiltonian.__init__(self, size, nelec, 0.0)
        self.pieces = pieces
        self.kernel = _whole_kernel(pieces[-1].v, size, layout)


class _KernelOutline(Kernel):
    """Dense, unless it has the `cost` of a faster way, whose relative error is `defect`."""

    def __init__(
        self, diagonal: Array, name: str = "dense", cost: float | None = None, defect: float = 0.0
    ) -> None:
        self.diagonal, self.size = diagonal, len(diagonal)
        self.name, self._cost, self._defect = name, cost, defect

    @property
    def cost(self) -> float:
        return self._cost or super().cost

    def within(self, error: float) -> Kernel:
        return self if self._defect <= max(error, 1e-12) else _KernelOutline(self.diagonal)


def _whole_kernel(v: Array, size: int, layout: Layout | None) -> Kernel:
    """What `detect_kernel` would choose for all `size` sites, from the V of a piece."""
    diagonal = np.resize(v.diagonal(), size)
    if np.count_nonzero(v) == np.count_nonzero(v.diagonal()):
        return DiagonalKernel(diagonal)
    candidates = []
    if np.count_nonzero(v) <= v.size / 4:
        candidates.append(_KernelOutline(diagonal, SparseKernel.name, SparseKernel(v).cost))
    if layout and (fft := FftKernel(v, layout)).defect <= 10 * NEARLY:
        candidates.append(_KernelOutline(diagonal, fft.name, fft.cost * len(v) / size, fft.defect))
    return min(candidates, key=lambda kernel: kernel.cost, default=_KernelOutline(diagonal))


def outline_model(
    sites: Sites,
    nelec: tuple[int, int],
    cores: Array,
    kinds: Array,
    neutral_piece: Callable[[Array], GridHamiltonian],
) -> GridOutline:
    """`neutral_piece` builds the model on some of the sites, which have `cores` electrons each.

    Sites of different `kinds` have different interactions.
    """
    size, chosen = len(sites.positions), [_compact_piece(sites, cores, n) for n in PIECE_SIZES]
    doping = (np.array(nelec) - cores.sum() / 2) / size
    pieces = [
        _filled(piece.h, piece.v, piece.nelec + doping * piece.size)
        for piece in map(neutral_piece, chosen)
    ]
    first_rows = sites.distances_from(slice(4 * _LARGEST_CELL))
    layout = _line(first_rows, _SAME_DISTANCE) or sites.layout or find_layout(sites.positions)
    if layout and len(set(zip(layout.basis, kinds, strict=True))) > layout.basis.max() + 1:
        layout = None
    return GridOutline(size, nelec, pieces, _restricted(layout, chosen[-1]))


def outline_matrices(h: Array, v: Array, nelec: int | Sequence[int]) -> GridOutline:
    """From the first rows of h and V. The other sites screen a piece with their mean density."""
    size = v.shape[1]
    filling = np.array(spin_counts(nelec, size)) / size
    pieces = [
        _filled(h[:n, :n] + np.diag(filling.sum() * v[:n, n:].sum(axis=1)), v[:n, :n], filling * n)
        for n in PIECE_SIZES
    ]
    layout = _line(v[: 4 * _LARGEST_CELL], NEARLY * np.abs(v).max())
    return GridOutline(size, nelec, pieces, _restricted(layout, np.arange(len(v))))


def _filled(h: Array, v: Array, nelec: Array) -> GridHamiltonian:
    counts = np.rint(nelec).clip(0, len(h)).astype(int).tolist()
    return GridHamiltonian(h, Kernel(v), counts)


def _compact_piece(sites: Sites, cores: Array, count: int) -> Array:
    """Up to `count` sites around the centre, with an even number of electrons.

    A site that loses its shortest bond is left out, as it would put a level into the gap.
    """
    centre = np.linalg.norm(sites.positions - sites.positions.mean(axis=0), axis=1).argmin()
    chosen = np.argsort(sites.distances_from(centre[None])[0], kind="stable")[:count]
    r = sites.distances_from(chosen)
    r[np.arange(count), chosen] = np.inf
    chosen = chosen[r[:, chosen].min(axis=1) <= r.min(axis=1) + _SAME_DISTANCE]
    return chosen[: np.flatnonzero(cores[chosen].cumsum() % 2 == 0)[-1] + 1]


def _line(first_rows: Array, tolerance: float) -> Layout | None:
    """A ring or a chain in order, if the first rows of a symmetric matrix repeat themselves."""
    sites = np.arange(first_rows.shape[1])
    for cell in range(1, _LARGEST_CELL + 1):
        repeats = np.abs(first_rows[cell:] - np.roll(first_rows[:-cell], cell, axis=1)) <= tolerance
        if repeats[:, cell:].all():
            periodic = len(sites) % cell == 0 and repeats.all()
            return Layout.fitted(sites[:, None] // cell, sites % cell, (bool(periodic),))
    return None


def _restricted(layout: Layout | None, chosen: Array) -> Layout | None:
    return layout and Layout(layout.cells[chosen], layout.basis[chosen], layout.shape)
