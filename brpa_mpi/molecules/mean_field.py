"""The mean-field objects that users bring from PySCF: what is used, warned of or refused."""

import copy
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.molecules.fitting_sets import auxiliary_molecule, is_coulomb_only, is_for_correlation
from brpa_mpi.molecules.pseudopotentials import atoms_without_core


def check_kind(mf: Any) -> None:
    """Refuse the objects for which the theory here is not defined."""
    from pyscf import scf

    name = type(mf).__name__
    if hasattr(getattr(mf, "mol", None), "lattice_vectors"):
        raise InputError(f"{name} is periodic, and this serves molecules alone")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(
            f"{name} is not supported: mf must be an RHF, UHF, ROHF, RKS or UKS object "
            "(GHF and relativistic spinors mix the spins)"
        )
    if isinstance(mf, scf.rohf.ROHF) and isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError("ROKS is not supported: its levels are not defined for each spin; use UKS")
    if hasattr(mf, "with_solvent"):
        raise InputError("solvent models are not supported")


def occupations(mf: Any) -> Array:
    """filled[spin, p], with one spin for a closed shell."""
    from pyscf import scf

    if mf.mo_coeff is None or mf.mo_occ is None or mf.mo_energy is None:
        raise InputError("mf has no orbitals yet; call mf.run() first")
    if np.iscomplexobj(mf.mo_coeff[0]):
        raise InputError("mf has complex orbitals; only real ones are supported")
    numbers = np.array(mf.mo_occ, dtype=float)
    if numbers.ndim == 1:
        by_spin = [numbers.clip(max=1), (numbers - 1).clip(min=0)]
        open_shell = isinstance(mf, scf.rohf.ROHF) and not (by_spin[0] == by_spin[1]).all()
        numbers = np.array(by_spin if open_shell else [numbers / 2])
    if (np.minimum(np.abs(numbers), np.abs(numbers - 1)) > 1e-8).any():
        raise InputError(
            "mf has fractional occupations, but the theory needs one determinant; "
            "turn smearing off, or use an unrestricted reference"
        )
    return numbers > 0.5


def working_copy(mf: Any) -> Any:
    """A silent `mf` on which PySCF may cache what it likes, with no dispersion in energy_nuc."""
    from pyscf import df
    from pyscf.soscf.newton_ah import _CIAH_SOSCF

    own = mf.copy()
    if isinstance(mf, _CIAH_SOSCF):  # it solves mf._scf; a fit on top serves only its Hessian
        own = mf._scf.copy()
        for name in ("mo_coeff", "mo_occ", "mo_energy", "converged"):
            setattr(own, name, getattr(mf, name))
    own.verbose, own.scf_summary, own._opt = 0, dict(own.scf_summary), dict(own._opt)
    for name in ("with_df", "grids", "nlcgrids"):
        if getattr(own, name, None) is not None:
            setattr(own, name, copy.copy(getattr(own, name)))
    fit: Any = getattr(own, "with_df", None)
    if isinstance(fit, df.DF) and fit.auxmol is None:  # a copy leaves out integrals the user gave
        fit._cderi = (getattr(mf, "_scf", None) or mf).with_df._cderi
    if hasattr(fit, "_rsh_df"):
        fit._rsh_df = dict(fit._rsh_df)
    for name in {"with_dftd3", "with_dftd4"} & set(vars(own)):  # the wrappers of those packages
        setattr(own, name, None)
    return own


def check_core(mf: Any, own: Any) -> None:
    """Refuse a one-electron Hamiltonian that cannot be used. `own` is the working copy."""
    core = np.asarray(own.get_hcore())
    if core.ndim != 2 or np.iscomplexobj(core):
        raise InputError("mf.get_hcore() must give one real matrix, which both spins share")
    if hasattr(mf, "_scf") and not np.allclose(mf.get_hcore(), core, rtol=0, atol=1e-10):
        raise InputError(
            "mf's Hamiltonian was changed after newton(), whose solver ignores that; "
            "apply newton() last"
        )


def doubts(mf: Any) -> list[str]:
    """What the user should be warned of."""
    from pyscf import scf

    found = [] if mf.converged else ["mf is not converged, so neither are these energies"]
    if bare := atoms_without_core(mf.mol):
        found.append(
            f"the basis of {', '.join(bare)} was made for a pseudopotential, but mol has none "
            "there, so these energies mean little; set mol.ecp"
        )
    if fits_exchange_badly(mf) and not isinstance(mf, scf.hf.KohnShamDFT):
        found.append(
            "mf fitted K in a set that was made for J alone; e_hf uses the JK set instead, "
            "but the orbitals keep that error"
        )
    return found


def fits_exchange_badly(mf: Any) -> bool:
    """Whether mf.get_jk would fit K in a set that was made for J alone."""
    from pyscf import df

    fit = getattr(mf, "with_df", None)
    return isinstance(fit, df.DF) and not mf.only_dfj and is_coulomb_only(fit.auxbasis)


def fits_in_ri_set(mf: Any) -> bool:
    """Whether mf.get_jk fits J and K in a set that was made for the correlation."""
    return is_for_correlation(getattr(getattr(mf, "with_df", None), "auxbasis", None))


def with_exchange_set(mf: Any) -> Any:
    """`mf`, or a copy that fits J and K in the basis's JK set if its own set serves only J."""
    return density_fitted(mf, None) if fits_exchange_badly(mf) else mf


def density_fitted(mf: Any, name: str | None) -> Any:
    """A copy of `mf` that fits J and K in the set of that name, by default the basis's JK set."""
    from pyscf import df

    if is_coulomb_only(name):
        raise InputError(
            f"density_fit {name!r} was made for J alone, but must fit K too; "
            "take a JK set such as def2-universal-jkfit, or give no name"
        )
    fit = df.DF(mf.mol, auxiliary_molecule(mf.mol, name, correlation=False)[0].basis)
    fit.verbose, fit.max_memory = 0, mf.max_memory
    return mf.density_fit(with_df=fit)


def is_replaced(mf: Any, method: str) -> bool:
    """Whether the user has put a function of their own in the place of PySCF's."""
    module = getattr(getattr(mf, method), "__module__", None) or ""
    return method in vars(mf) or not module.startswith("pyscf.")


def integral_kind(mf: Any) -> tuple[str, Any]:
    """Whether mf's J and K are "exact", "fitted" or its "own"; and the set of a fitted one."""
    from pyscf import df

    fit = getattr(mf, "with_df", None)
    if any(is_replaced(mf, name) for name in ("get_jk", "get_j", "get_k")) or has_own_integrals(mf):
        return "own", None
    if fit is None:
        return "exact", None
    if type(fit) is not df.DF or mf.only_dfj or (fit._cderi is not None and fit.auxmol is None):
        return "own", None
    return "fitted", fit.auxbasis


def has_own_integrals(mf: Any) -> bool:
    """Whether mf._eri was set by the user, rather than cached from the molecule."""
    mol = mf.mol
    if mf._eri is None:
        return False
    if mol.nbas == 0 or mol.nao != len(mf.get_ovlp()):
        return True
    ends = [
        mol.intor("int2e", shls_slice=(shell, shell + 1) * 4).flat[place]
        for shell, place in ((0, 0), (mol.nbas - 1, -1))
    ]
    return not np.allclose(np.ravel(mf._eri)[[0, -1]], ends, rtol=1e-10, atol=0)
