"""What step 2 may ask of the occupied-virtual pairs."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.request import Channel, transition_range
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions


class Pairs(ABC):
    """The pairs of all channels, on the sites or auxiliary functions that `rows` divides."""

    def __init__(self, channels: Sequence[Channel], rows: Rows, runtime: Runtime) -> None:
        self.channels, self.runtime, self.rows = channels, runtime, rows
        self.lo, self.hi = transition_range(channels)

    def of_channel(self, index: int) -> Self:
        """The pairs of one channel, with the range of transition energies of all. Collective."""
        own = copy.copy(self)
        own.channels = [self.channels[index]]
        return own

    @abstractmethod
    def sums(
        self, functions: Functions, error: float, probes: Array | None = None
    ) -> tuple[Array, float]:
        """This rank's `rows` x of Q[f, x, y], and the relative error reached. Collective.

        See `fit_exponentials` for `probes`.
        """
