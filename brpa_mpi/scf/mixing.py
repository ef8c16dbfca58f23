"""The next Fock matrix from the last ones: DIIS with damping and a level shift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array, adjoint
from brpa_mpi.diis import Diis
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.scf import space

# A long history finds saddle points too, such as a uniform ring, so it takes up to this memory.
_HISTORY_BYTES, _SHORTEST_HISTORY, _LONGEST_HISTORY = 400e6, 6, 24
_PROGRESS = 0.7  # the factor by which the residual must fall within the patience


@dataclass(frozen=True)
class Damping:
    """How gently to step. The level shift is a fraction of the spectrum's width."""

    mixing: float = 1.0
    level_shift: float = 0.0

    def __str__(self) -> str:
        return f"damping to {self.mixing:g} and a level shift of {self.level_shift:g} bandwidths"


DAMPINGS = (Damping(), Damping(0.5, 0.1), Damping(0.2, 0.4))  # each serves if the last stalls


def history_depth(elements: int) -> int:
    """How many steps DIIS keeps, for Fock matrices with so many elements in all."""
    return int(np.clip(_HISTORY_BYTES // (16 * elements), _SHORTEST_HISTORY, _LONGEST_HISTORY))


class Mixer:
    """Drives F_in towards F_out(F_in), and notices when that makes no progress.

    Each rank holds its `rows` of the matrices and of their history. Methods are collective.
    """

    def __init__(
        self, rows: Rows, focks: Array, counts: Sequence[int], damping: Damping, patience: int
    ) -> None:
        self.focks = np.array(focks)  # F_in
        self.best = self.focks  # the F_in with the least residual so far
        self._rows, self._counts, self._damping, self._patience = rows, counts, damping, patience
        depth = history_depth(len(focks) * rows.size * rows.order)
        self._diis = Diis(depth, damping.mixing, rows.team.sum)
        self._least = self._milestone = np.inf
        self._idle = 0

    def residual(self, output: Array) -> float:
        """|F_out - F_in|, the Frobenius norm over both spins."""
        change = output - self.focks
        return float(np.sqrt(self._rows.dot(change, change) * 2 / len(output)))

    @property
    def stalled(self) -> bool:
        return self._idle >= self._patience

    def step(self, output: Array) -> None:
        residual = self.residual(output)
        if residual < self._least:
            self._least, self.best = residual, self.focks
        self._idle += 1
        if residual < _PROGRESS * self._milestone:
            self._milestone, self._idle = residual, 0
        self.focks = self.focks + self._diis.move(self._shifted(output - self.focks))

    def step_after_jump(self, output: Array, before: Array) -> None:
        """As `step`, if F_out has just changed by a constant: it would have been `before`."""
        self._least = self._milestone = self.residual(output)
        self._idle, self.best = 0, self.focks
        update, before = self._shifted(output - self.focks), self._shifted(before - self.focks)
        self.focks = self.focks + self._diis.move(update, before)

    def _shifted(self, change: Array) -> Array:
        """A level shift s scales each rotation by w / (w + s), and leaves the fixed point alone."""
        if not self._damping.level_shift:
            return change
        rows = self._rows
        spins = zip(change, *space.diagonalise(rows, self.focks), self._counts, strict=False)
        for matrix, energy, coeff, count in spins:
            occupied, virtual, holes = coeff[..., :count], coeff[..., count:], rows.resized(count)
            shift = self._damping.level_shift * np.ptp(energy) + 1e-300
            held = shift / (shift + energy[..., None, count:] - energy[..., holes.own, None])
            rotation = holes.whole(held * space.matrix_elements(rows, occupied, matrix, virtual))
            removed = rows.part(occupied) @ rotation @ adjoint(virtual)
            matrix -= removed + rows.transposed(removed)
        return change
