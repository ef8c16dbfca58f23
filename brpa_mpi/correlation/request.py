"""What an algorithm is asked: the orbitals, and what to compute. Symbols follow docs/theory.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.parallel.rows import Rows


@dataclass(frozen=True)
class Channel:
    """The active orbitals of one spin, or of both alike. It has occupied and virtual ones.

    On a mesh, each array has k as a further, first axis.
    """

    spin: int
    weight: int  # 2 if it stands for both spins
    occupied: Array  # phi[x, i], by rising energy
    virtual: Array  # phi[x, a], by rising energy
    e_occupied: Array
    e_virtual: Array
    fock_ov: Array  # f0[i, a], which only sigma needs

    @cached_property
    def transitions(self) -> Array:
        """w[i, a] = eps_a - eps_i, all positive."""
        return self.e_virtual - self.e_occupied[:, None]


@dataclass(frozen=True)
class Request:
    """What to compute, and how well."""

    # T of MP2; T of the RPA Riccati equation; or C of the adiabatic connection (no sigma).
    amplitudes: Literal["first-order", "ring", "adiabatic"]
    exchange: bool
    sigma: bool
    error: float  # allowed in direct + exchange: absolute, for the whole system
    early: bool = False  # an SCF cycle far from convergence, whose rounding is forgotten
    held: bool = False  # an exchange that several cycles will use
    verified: bool = False  # the frequency integral will check it, so must not be its source


def transition_range(channels: Sequence[Channel]) -> tuple[float, float]:
    """The lowest and the highest transition energy, over all spins."""
    lowest = np.min([channel.e_virtual.min() - channel.e_occupied.max() for channel in channels])
    highest = np.max([channel.e_virtual.max() - channel.e_occupied.min() for channel in channels])
    return float(lowest), float(highest)


def energy_of(rows: Rows, channel: Channel, sigma: Array) -> float:
    """1/2 tr(rho sigma): the energy that a channel's sigma holds, from its part. Collective."""
    return channel.weight / 2 * rows.dot(rows.part(channel.occupied), sigma @ channel.occupied)
