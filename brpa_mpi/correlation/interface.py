"""The one question that every algorithm answers.

Given orbitals and their energies: what are the direct and exchange energies, and sigma if asked?
Symbols are those of docs/theory.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.parallel.runtime import Runtime


@dataclass(frozen=True)
class Channel:
    """The active orbitals of one spin, or of both alike. It has occupied and virtual ones."""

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
    sigma: bool  # implies exchange
    error: float  # allowed in direct + exchange: absolute, for the whole system
    rough: bool = False  # an early SCF cycle, whose rounding the later ones forget
    verified: bool = False  # the frequency integral will check it, so must not be its source


@dataclass(frozen=True)
class Correlation:
    """The answer, the same on every rank."""

    direct: float
    exchange: float
    sigma: list[Array] | None = None  # Eq. (sigma_xy) for each channel, in the basis of H


class Algorithm(ABC):
    """One way to answer. An instance serves one SCF run, and may keep grids between cycles."""

    def __init__(self, hamiltonian: Hamiltonian, request: Request, runtime: Runtime) -> None:
        self.hamiltonian = hamiltonian
        self.request = request
        self.runtime = runtime
        self.sizes: dict[str, int] = {}  # the grids of the last call, for the log

    @abstractmethod
    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        """Collective. There is at least one channel; empty and full spins are left out."""


def transition_range(channels: Sequence[Channel]) -> tuple[float, float]:
    """The lowest and the highest transition energy, over all spins."""
    lowest = np.min([channel.e_virtual[0] - channel.e_occupied[-1] for channel in channels])
    highest = np.max([channel.e_virtual[-1] - channel.e_occupied[0] for channel in channels])
    return float(lowest), float(highest)


def pack(energies: Sequence[float] | Array, sigma: Sequence[Array] | Array) -> Array:
    """Energies, then each sigma, as the one flat array that a resumable loop adds up."""
    return np.concatenate([energies, *(matrix.ravel() for matrix in sigma)])


def energy_of(channel: Channel, sigma: Array) -> float:
    """1/2 tr(rho sigma): the correlation energy that a channel's sigma holds."""
    return channel.weight / 2 * float(np.vdot(channel.occupied, sigma @ channel.occupied))
