"""From atoms and the names of a basis and a functional to PySCF's objects."""

import ctypes
import warnings
from typing import Any

from brpa_mpi.errors import InputError
from brpa_mpi.formats.atoms import GHOST, Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.molecules.bases import Basis, contracted, library_shells, name_for, pyscf_name
from brpa_mpi.molecules.pseudopotentials import family_ecp, library_entry, needs_ecp

MOST_BASIS_FUNCTIONS = 5000
MOST_SCF_CYCLES = 100
_XC_FLAGS_HAVE_EXC = 1  # of libxc


def require_pyscf(purpose: str) -> None:
    try:
        import pyscf  # noqa: F401
    except ImportError:
        raise InputError(
            f"{purpose} needs PySCF: install the extra, with pip install '.[pyscf]'"
        ) from None


def build_mole(
    atoms: Atoms,
    basis: Basis,
    ecp: str | None,
    charge: int,
    spin: int | None,
    cartesian: bool = False,
) -> Any:
    """PySCF's Mole. `ecp` is a name, "none", or None for the one that the basis was made for."""
    from pyscf import gto

    mol = gto.M(**basis_arguments(atoms, basis, ecp), cart=cartesian)
    if mol.nao > MOST_BASIS_FUNCTIONS:
        raise InputError(f"{mol.nao} basis functions, but the limit is {MOST_BASIS_FUNCTIONS}")
    mol.charge = charge
    up, down = electron_counts(int(mol.atom_charges().sum()) - charge, spin)
    mol.spin = up - down
    return mol


def basis_arguments(
    atoms: Atoms, basis: Basis, ecp: str | None, with_ecp: bool = True
) -> dict[str, Any]:
    """What PySCF's molecules and cells are both made from."""
    names = basis_names(atoms, basis)
    return {
        "atom": list(zip(atoms.symbols, atoms.positions.tolist(), strict=True)),
        "unit": "bohr",
        "basis": pyscf_name(basis) if isinstance(basis, str) else _by_label(names),
        "ecp": _potentials(names, ecp) if with_ecp else {},
        "spin": None,
        "verbose": 0,
    }


def basis_names(atoms: Atoms, basis: Basis) -> dict[str, str]:
    """For each symbol, the name of a basis that the library has. A ghost takes its element's."""
    names = {}
    for symbol in dict.fromkeys(atoms.symbols):
        element, place = symbol.removeprefix(GHOST), atoms.place(atoms.symbols.index(symbol))
        if (name := name_for(basis, element)) is None:
            raise InputError(f"{place}: no basis is given for {element}, and there is no default")
        if not library_shells(name, element):
            raise InputError(f"{place}: PySCF has no basis {name!r} for {element}")
        names[symbol] = name
    return names


def _by_label(names: dict[str, str]) -> dict[str, str]:
    return {x.replace(GHOST, GHOST.upper()): pyscf_name(name) for x, name in names.items()}


def _potentials(names: dict[str, str], ecp: str | None) -> dict[str, str]:
    """The name of the ECP for each element that has one. Ghost atoms need none."""
    from pyscf import gto

    potentials, lacking, is_known = {}, dict[str, list[str]](), False
    for symbol, basis in names.items():
        element, name = symbol.removeprefix(GHOST), ecp or family_ecp(contracted(basis))
        exists = bool(library_entry(gto.basis.load_ecp, name, element))
        is_known |= exists
        if symbol != element:
            continue
        if exists:
            potentials[element] = name
        elif needs_ecp(contracted(basis), library_shells(basis, element), gto.charge(element)):
            lacking.setdefault(basis, []).append(element)
    if ecp not in (None, "none") and not is_known:
        raise InputError(f"PySCF has no ecp {ecp!r} for any of these elements")
    for basis, elements in lacking.items():
        cause = f"ecp {ecp!r} gives none" if ecp else "PySCF's library has no matching ECP"
        raise InputError(
            f"basis {basis!r} needs a pseudopotential for {', '.join(elements)}, but {cause}. "
            "Name a matching one with ecp, or take an all-electron basis"
        )
    return potentials


def core_orbitals(mol: Any) -> int:
    """The chemical core, by PySCF's table, less what ECPs remove. Ghost atoms have none."""
    from pyscf.data.elements import chemcore

    return min(int(chemcore(mol)), *mol.nelec)


def build_mean_field(mol: Any, reference: str, spins: int) -> Any:
    """PySCF's SCF object for "hf", "rohf" or a functional, not yet run."""
    from pyscf import scf

    if reference == "rohf":
        if spins == 2 and not mol.spin:
            raise InputError("reference rohf is restricted; leave unrestricted unset")
        if mol.spin < 0:
            raise InputError("reference rohf needs a spin 2S that is not negative")
        mf = scf.rohf.ROHF(mol) if mol.spin else scf.hf.RHF(mol)
    elif reference in ("hf", "rhf", "uhf"):
        if reference != "hf" and (reference == "uhf") != (spins == 2):
            raise InputError(f"reference {reference} is set by the spin and unrestricted; write hf")
        mf = scf.uhf.UHF(mol) if spins == 2 else scf.hf.RHF(mol)
    else:
        from pyscf import dft

        mf = with_functional((dft.uks.UKS if spins == 2 else dft.rks.RKS)(mol), reference)
    mf.chkfile, mf.max_cycle = None, MOST_SCF_CYCLES
    return mf


def with_functional(mf: Any, name: str) -> Any:
    mf.xc, mf.nlc = _functional(name)
    # These corrections depend on the geometry alone, so they leave the orbitals as they are.
    mf.do_disp = mf.do_gcp = lambda *_: False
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
