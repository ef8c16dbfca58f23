"""Final orbitals in the Molden format, which PySCF writes."""

from typing import Any, TextIO

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.result import Result

_HIGHEST_MOMENTUM = 4  # g functions


def check_molden(mol: Any) -> None:
    if max(map(mol.bas_angular, range(mol.nbas))) > _HIGHEST_MOMENTUM:
        raise InputError(
            "the Molden format ends at g functions, and this basis has higher ones. Leave molden "
            "out: the output file holds the orbitals too"
        )


def write_molden(file: TextIO, mol: Any, basis: Array, result: Result) -> None:
    """`basis` turns the result's orbitals into AO coefficients."""
    from pyscf.tools import molden

    molden.header(mol, file, ignore_h=False)
    spins = ("Alpha", "Beta")[: 1 + result.unrestricted]
    for spin, coeff, levels, count in zip(
        spins, result.mo_coeff, result.mo_energy, result.nelec, strict=False
    ):
        filled = 2 / len(spins) * (np.arange(len(levels)) < count)
        molden.orbital_coeff(mol, file, basis @ coeff, spin, None, levels, filled, ignore_h=False)
