"""What a calculation returns, and what it needs to resume."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from brpa_mpi.arrays import Array, adjoint


class Orbitals(NamedTuple):
    """`energy[spin, p]` and `coeff[spin, x, p]`, occupied first. One spin if restricted.

    On a mesh, an axis k follows the spin.
    """

    energy: Array
    coeff: Array

    def densities(self, nelec: Sequence[int]) -> Array:
        """rho[spin, x, y], whole."""
        pairs = zip(self.coeff, nelec, strict=False)
        return np.array(
            [coeff[..., :count] @ adjoint(coeff[..., :count]) for coeff, count in pairs]
        )


@dataclass(frozen=True)
class Cycle:
    """One line of the cycle table."""

    stage: str  # "hf" or "correlated"
    energy: float
    change: float  # from the last cycle of the stage; NaN in the first
    residual: float
    gap: float
    seconds: float


class HeldExchange(NamedTuple):
    """One evaluation of the exchange, with the direct part on the same orbitals."""

    direct: float
    exchange: float
    direct_sigma: Array  # [channel, x, y]
    exchange_sigma: Array
    alpha: float  # see scf/held_exchange.py
    drift: float
    coarse: bool


@dataclass(frozen=True)
class Snapshot:
    """The state before a cycle: all that a later run needs to go on from there."""

    stage: str  # of the next cycle
    orbitals: Orbitals  # that the next cycle works on
    history: tuple[Cycle, ...]
    # The reference determinant, once the stage is "correlated".
    reference: Orbitals | None = None
    e_hf: float | None = None
    held: HeldExchange | None = None  # which later cycles go on using


@dataclass(frozen=True, kw_only=True)
class Result:
    """Energies, in the Hamiltonian's unit, and orbitals. The same on every rank.

    Arrays always have a first axis of length 2, for spin up and spin down. With `kpoints`, an axis
    k follows it, and the energies and `nelec` are those of one cell.
    """

    method: str
    algorithm: str  # the one used; "none" where no algorithm of this program ran
    tol: float
    nelec: tuple[int, int]
    unrestricted: bool
    converged: bool
    cycles: int  # evaluations of the correlation part, resumed ones included
    e_tot: float
    e_hf: float  # of the reference determinant
    e_direct: float  # NaN where the method does not split its energy (bccd, fci)
    e_exchange: float
    gap: float  # lowest empty less highest occupied level, of either spin; inf if one is missing
    spin_squared: float  # <S^2> of the final determinant; NaN if each spin has its own basis
    mo_energy: Array = field(repr=False)  # [spin, p]
    mo_coeff: Array = field(repr=False)  # [spin, x, p]
    hf_mo_energy: Array = field(repr=False)  # [spin, p] of the reference
    self_energy: Array | None = field(repr=False)  # Sigma[spin, x, y], if self-consistent
    history: tuple[Cycle, ...] = field(repr=False)
    e_direct_acfd: float | None = None  # e_direct by the frequency integral, with `verify`
    e_singles: float = 0.0  # the renormalised singles, if they were asked for
    # e_direct + e_exchange, divided by the spins of the two electrons. NaN where that is not known.
    e_same_spin: float = math.nan
    e_opposite_spin: float = math.nan
    # Of a job with fragments or two bases: the `energies` of the complex less those of its
    # fragments, and those of each calculation that was made.
    interaction: dict[str, float] | None = field(default=None, repr=False)
    parts: dict[str, dict[str, float]] | None = field(default=None, repr=False)
    kpoints: Array | None = field(default=None, repr=False)  # [k, axis], fractional
    cycles_resumed: int = 0
    ranks: int = 1
    seconds: float = 0.0
    timings: dict[str, float] = field(default_factory=dict, repr=False)  # rank 0, by step
    rank_seconds: tuple[float, ...] = field(default=(), repr=False)  # computing, not waiting
    rank_bytes: tuple[int, ...] = field(default=(), repr=False)  # communicated

    @property
    def e_corr(self) -> float:
        return self.e_tot - self.e_hf

    @property
    def e_interaction(self) -> float | None:
        """Counterpoise-corrected, and negative if the fragments bind."""
        return self.interaction["e_tot"] if self.interaction else None


def energies(result: Result) -> dict[str, float]:
    """The total energy and its parts, all of which add up over separate systems."""
    names = ("e_hf", "e_singles", "e_direct", "e_exchange", "e_same_spin", "e_opposite_spin")
    return {name: getattr(result, name) for name in (*names, "e_corr", "e_tot")}


def scalars(result: Result) -> dict[str, object]:
    """What `--json` prints."""
    names = ("method", "algorithm", "tol", "nelec", "unrestricted", "converged", "cycles")
    totals = ("e_tot", "e_hf", "e_corr", "e_direct", "e_exchange", "gap", "spin_squared")
    costs = ("cycles_resumed", "ranks", "seconds", "timings", "rank_seconds", "rank_bytes")
    shares = ("e_direct_acfd", "e_singles", "e_same_spin", "e_opposite_spin")
    combined = ("e_interaction", "interaction", "parts") if result.parts else ()
    return {name: getattr(result, name) for name in (*names, *totals, *shares, *combined, *costs)}
