"""The uniform electron gas, in hartree and bohr."""

import math
from numbers import Integral, Real

import numpy as np

from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.hamiltonian.base import Hamiltonian
from brpa_mpi.hamiltonian.plane_waves import ElectronGas, sphere
from brpa_mpi.models.geometry import MOST_SITES

_REFERENCES = ("hf", "kinetic")
_HIGHEST_CUTOFF = int((3 * MOST_SITES / (4 * math.pi)) ** (2 / 3))  # for about so many waves


def electron_gas(electrons: int, rs: float, cutoff: int, reference: str = "hf") -> Hamiltonian:
    """A closed shell of `electrons` in a periodic cube, with the density parameter `rs` in bohr.

    The basis is the plane waves k = 2 pi n / L with n.n <= `cutoff`. Methods on fixed orbitals
    take the levels of Hartree-Fock, or with `reference="kinetic"` those of free electrons.
    """
    if reference not in _REFERENCES:
        raise unknown_choice("reference of the electron gas", reference, _REFERENCES)
    if not isinstance(rs, Real) or not 1e-3 <= rs <= 1e4:
        raise InputError(f"rs must lie between 0.001 and 10000 bohr, not {rs!r}")
    if not isinstance(cutoff, Integral) or not 1 <= int(cutoff) <= _HIGHEST_CUTOFF:
        raise InputError(f"cutoff must be a whole number from 1 to {_HIGHEST_CUTOFF}: {cutoff!r}")
    waves = sphere(_HIGHEST_CUTOFF)
    squares = np.vecdot(waves, waves)
    closed = 2 * (1 + np.flatnonzero(np.diff(squares)))
    if not isinstance(electrons, Integral) or electrons not in closed:
        below = closed[closed < electrons][-1:] if isinstance(electrons, Real) else closed[:0]
        nearest = [*below, *closed[closed > max(below, default=0)][:1]]
        raise InputError(
            f"{electrons!r} electrons leave a shell of plane waves open, so there is no gap. The "
            f"nearest closed shells hold {' and '.join(map(str, nearest))}"
        )
    if cutoff < (least := squares[int(electrons) // 2]):
        raise InputError(
            f"cutoff {cutoff} leaves {electrons} electrons no empty wave; take {least} or more"
        )
    return ElectronGas(waves[squares <= cutoff], int(electrons), float(rs), reference == "kinetic")
