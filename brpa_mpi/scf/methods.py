"""The table of methods."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """Which amplitudes a method uses, and which blocks of Sigma act on its orbitals."""

    amplitudes: Literal["first-order", "ring", "adiabatic"] | None = None
    exchange: bool = True
    self_energy: Literal["none", "occupied-virtual", "full"] = "none"
    external: bool = False  # solved by PySCF, from the HF orbitals
    singles: bool = False  # has the renormalised singles without being asked


METHODS = {
    "hf": Method(),
    "mp2": Method("first-order"),
    "rpa": Method("ring", exchange=False),
    "rpa+sosex": Method("ring"),
    "rpt2": Method("ring", singles=True),
    "rpa+ac-sosex": Method("adiabatic"),
    "bcc2": Method("first-order", self_energy="occupied-virtual"),
    "sc-mp2": Method("first-order", self_energy="full"),
    "brpa": Method("ring", self_energy="full"),
    "bccd": Method(external=True),
    "fci": Method(external=True),
}
