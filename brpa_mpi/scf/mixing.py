"""The next Fock matrix from the last ones: DIIS with damping and a level shift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.diis import Diis


@dataclass(frozen=True)
class Caution:
    """How gently to step. The shift is a fraction of the spectrum's width."""

    mixing: float = 1.0
    level_shift: float = 0.0

    def __str__(self) -> str:
        return f"damping to {self.mixing:g} and a level shift of {self.level_shift:g} bandwidths"


def history_depth(elements: int) -> int:
    """A long history finds saddle points too, such as a uniform ring, but must fit in 400 MB."""
    return int(np.clip(400e6 // (16 * elements), 6, 24))


class Mixer:
    """Drives F_in towards F_out(F_in), and notices when that makes no progress."""

    def __init__(self, focks: Array, counts: Sequence[int], caution: Caution, patience: int):
        self.focks = np.array(focks)  # F_in
        self.best = self.focks  # the F_in with the least residual so far
        self._counts, self._caution, self._patience = counts, caution, patience
        self._diis = Diis(history_depth(self.focks.size), caution.mixing)
        self._least = self._milestone = np.inf
        self._idle = 0

    def residual(self, output: Array) -> float:
        """|F_out - F_in|, the Frobenius norm over both spins."""
        return float(np.linalg.norm(output - self.focks) * np.sqrt(2 / len(output)))

    @property
    def stalled(self) -> bool:
        return self._idle >= self._patience

    def step(self, output: Array) -> None:
        residual = self.residual(output)
        if residual < self._least:
            self._least, self.best = residual, self.focks
        self._idle += 1
        if residual < 0.7 * self._milestone:
            self._milestone, self._idle = residual, 0
        self.focks = self.focks + self._diis.move(self._shifted(output - self.focks))

    def _shifted(self, change: Array) -> Array:
        """A level shift s scales each rotation by w / (w + s), and leaves the fixed point alone."""
        if not self._caution.level_shift:
            return change
        for matrix, fock, count in zip(change, self.focks, self._counts, strict=False):
            energy, coeff = np.linalg.eigh(fock)
            occupied, virtual = coeff[:, :count], coeff[:, count:]
            shift = self._caution.level_shift * np.ptp(energy) + 1e-300
            held = shift / (shift + energy[count:] - energy[:count, None])
            removed = occupied @ (held * (occupied.T @ matrix @ virtual)) @ virtual.T
            matrix -= removed + removed.T
        return change
