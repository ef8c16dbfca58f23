"""From atoms and the names of a basis and a functional to PySCF's objects."""

import ctypes
import re
import warnings
from pathlib import Path
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import GHOST, Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.molecules.pseudopotentials import family_ecp, library_entry, needs_ecp

MOST_BASIS_FUNCTIONS = 5000
_MOST_SCF_CYCLES = 100
_XC_FLAGS_HAVE_EXC = 1  # of libxc


def require_pyscf(purpose: str) -> None:
    try:
        import pyscf  # noqa: F401
    except ImportError:
        raise InputError(
            f"{purpose} needs PySCF: install the extra, with pip install '.[pyscf]'"
        ) from None


def check_library_name(key: str, name: str) -> None:
    """PySCF would take anything but a name for a basis definition, and evaluate it as Python."""
    if not re.fullmatch(r"[\w+*(), -]+", name, re.A) or Path(name).is_file():
        raise InputError(f"{key} must be the name of one in PySCF's library, not {name!r}")


def build_mole(atoms: Atoms, basis: str, ecp: str | None, charge: int, spin: int | None) -> Any:
    """PySCF's Mole. `ecp` is a name, "none", or None for the one that the basis was made for."""
    from pyscf import gto

    potentials = _potentials(atoms, basis, ecp)
    geometry = list(zip(atoms.symbols, atoms.positions.tolist(), strict=True))
    mol = gto.M(atom=geometry, unit="bohr", basis=basis, ecp=potentials, spin=None, verbose=0)
    if mol.nao > MOST_BASIS_FUNCTIONS:
        raise InputError(f"{mol.nao} basis functions, but the limit is {MOST_BASIS_FUNCTIONS}")
    mol.charge = charge
    up, down = electron_counts(int(mol.atom_charges().sum()) - charge, spin)
    mol.spin = up - down
    return mol


def _potentials(atoms: Atoms, basis: str, ecp: str | None) -> dict[str, str]:
    """The name of the ECP for each element that has one. Ghost atoms need none."""
    from pyscf import gto

    name, potentials, lacking = ecp or family_ecp(basis), {}, []
    for symbol in dict.fromkeys(atoms.symbols):
        element, place = symbol.removeprefix(GHOST), atoms.place(atoms.symbols.index(symbol))
        if not (shells := library_entry(gto.basis.load, basis, element)):
            raise InputError(f"{place}: PySCF has no basis {basis!r} for {element}")
        if symbol != element:
            continue
        if library_entry(gto.basis.load_ecp, name, element):
            potentials[element] = name
        elif needs_ecp(basis, shells, gto.charge(element)):
            lacking.append(element)
    if ecp not in (None, "none") and not potentials:
        raise InputError(f"PySCF has no ecp {ecp!r} for any of these elements")
    if lacking:
        cause = f"ecp {ecp!r} gives none" if ecp else "PySCF's library has no matching ECP"
        raise InputError(
            f"basis {basis!r} needs a pseudopotential for {', '.join(lacking)}, but {cause}. "
            "Name a matching one with ecp, or take an all-electron basis"
        )
    return potentials


def build_mean_field(mol: Any, reference: str, spins: int) -> Any:
    """PySCF's SCF object for "hf" or a functional, not yet run."""
    from pyscf import scf

    if reference in ("hf", "rhf", "uhf"):
        if reference != "hf" and (reference == "uhf") != (spins == 2):
            raise InputError(f"reference {reference} is set by the spin and unrestricted; write hf")
        mf = scf.uhf.UHF(mol) if spins == 2 else scf.hf.RHF(mol)
    else:
        from pyscf import dft

        mf = (dft.uks.UKS if spins == 2 else dft.rks.RKS)(mol)
        mf.xc, mf.nlc = _functional(reference)
        # These corrections depend on the geometry alone, so they leave the orbitals as they are.
        mf.do_disp = mf.do_gcp = lambda *_: False
    mf.chkfile, mf.max_cycle = None, _MOST_SCF_CYCLES
    return mf


def _functional(name: str) -> tuple[str, Any]:
    """PySCF's `xc` and `nlc` for a functional, less any dispersion correction in its name."""
    from pyscf.dft import libxc
    from pyscf.scf.dispersion import DISP_VERSIONS, parse_dft, parse_disp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (xc, nonlocal_part, _), dispersion = parse_dft(name), parse_disp(name)[1]
        known = dispersion in (None, *DISP_VERSIONS)
        libxc.rsh_coeff(xc)
        lacking = "the Laplacian" if libxc.needs_laplacian(xc) else ""
        lacking = lacking if _has_energy(xc) else "an energy, but is only a potential"
    except NotImplementedError as error:
        raise InputError(f"PySCF cannot run the reference {name!r}: {error}") from None
    except (LookupError, ValueError, RuntimeError, AssertionError):
        known = False
    if not known:
        raise InputError(f"reference {name!r} is neither hf nor a known functional")
    if lacking:
        raise InputError(f"PySCF cannot run the reference {name!r}, which needs {lacking}")
    return xc, nonlocal_part


def _has_energy(xc: str) -> bool:
    """libxc aborts the process if it is asked for the energy of a model potential."""
    from pyscf.dft import libxc

    info_of = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(("xc_func_get_info", libxc._itrf))
    flags_of = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(
        ("xc_func_info_get_flags", libxc._itrf)
    )
    functional = libxc.XCFunctionalCache(xc)
    return all(flags_of(info_of(part)) & _XC_FLAGS_HAVE_EXC for part in functional.xc_objs)
