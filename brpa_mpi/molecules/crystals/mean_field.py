"""PySCF's periodic mean-field objects: what is used, and what is refused."""

from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, NoGapError
from brpa_mpi.hamiltonian.mesh import Mesh
from brpa_mpi.hamiltonian.periodic import METAL_ADVICE
from brpa_mpi.molecules.fitting_sets import is_coulomb_only
from brpa_mpi.molecules.mean_field import is_replaced


def is_periodic(mf: Any) -> bool:
    return hasattr(getattr(mf, "mol", None), "lattice_vectors")


def check_periodic_kind(mf: Any) -> None:
    """Refuse the objects for which the theory here is not defined."""
    from pyscf.pbc import df, scf

    name, fit = type(mf).__name__, getattr(mf, "with_df", None)
    spinless = scf.hf.RHF | scf.uhf.UHF | scf.khf.KRHF | scf.kuhf.KUHF
    if not isinstance(mf, spinless) or isinstance(mf, scf.rohf.ROHF | scf.krohf.KROHF):
        raise InputError(f"{name} is not supported: a periodic mf must be RHF, UHF, RKS or UKS")
    if getattr(mf, "sigma", None):
        raise InputError(f"mf has smearing, which serves a metal. {METAL_ADVICE}: turn it off")
    if not isinstance(fit, df.GDF) or isinstance(fit, df.MDF) or getattr(mf, "rsjk", None):
        raise InputError("a periodic mf needs Gaussian density fitting: call mf.density_fit()")
    if mf.exxdiv not in (None, "ewald"):
        raise InputError(f"exxdiv {mf.exxdiv!r} is not supported; take 'ewald' or None")
    if mf.mol.omega:
        raise InputError("cell.omega changes the interaction, which is not supported")
    methods = "get_jk", "get_veff", "get_fock", "energy_elec"
    if replaced := [method for method in methods if is_replaced(mf, method)]:
        raise InputError(
            f"mf.{replaced[0]} is your own, and the correlated Hamiltonian would lack what it "
            "adds; put a one-electron term in mf.get_hcore, and a constant in mf.energy_nuc"
        )
    mesh_of(mf)


def periodic_copy(mf: Any) -> Any:
    """A silent `mf` on the whole mesh, on which PySCF may cache what it likes."""
    if mf.mo_coeff is None:
        raise InputError("mf has no orbitals yet; call mf.run() first")
    if _has_symmetry(mf) and is_replaced(mf, "get_hcore"):
        raise InputError("mf has its own get_hcore on the irreducible k-points; use the whole mesh")
    own = mf.to_khf() if _has_symmetry(mf) else mf.copy()
    own.verbose, own.scf_summary, own.converged = 0, dict(mf.scf_summary), mf.converged
    own.with_df = mf.with_df.copy()  # copy.copy would lose its integrals
    return own


def _has_symmetry(mf: Any) -> bool:
    """Whether it holds only the irreducible k-points."""
    return hasattr(getattr(mf, "kpts", None), "kpts_ibz")


def is_unrestricted(mf: Any) -> bool:
    from pyscf.pbc import scf

    return isinstance(mf, scf.uhf.UHF | scf.kuhf.KUHF)


def kpoints(mf: Any) -> Array:
    from pyscf.pbc.scf.khf import KSCF

    points = mf.kpts if isinstance(mf, KSCF) else mf.kpt
    return np.reshape(points.kpts if _has_symmetry(mf) else points, (-1, 3))


def mesh_of(mf: Any) -> tuple[Mesh, Array]:
    """The mesh, and for each of its points the place among those of `mf`."""
    mesh, places = Mesh.of(mf.mol.get_scaled_kpts(kpoints(mf)))
    return mesh, np.argsort(places)


def by_spin_and_k(mf: Any, values: Any, axes: int) -> Array:
    """PySCF's nested lists as [spin, k, ...] in the mesh's order, with so many further `axes`."""
    array = np.asarray(values)
    shape = 1 + is_unrestricted(mf), len(kpoints(mf)), *array.shape[-axes:]
    return array.reshape(shape)[:, mesh_of(mf)[1]]


def filled_bands(mf: Any) -> tuple[Array, list[int]]:
    """filled[spin, k, p], and the electrons of each spin in a cell."""
    numbers = by_spin_and_k(mf, mf.mo_occ, 1) / (1 if is_unrestricted(mf) else 2)
    counts = numbers.sum(axis=-1)
    if np.abs(numbers - numbers.round()).max() > 1e-8 or np.ptp(counts, axis=1).any():
        raise NoGapError(
            f"no gap: the mean field is a metal, with {counts.min():g} to {counts.max():g} filled "
            f"bands at different k. {METAL_ADVICE}. Try Hartree-Fock, a hybrid functional, or "
            "unrestricted orbitals in a cell that holds the magnetic order"
        )
    return numbers > 0.5, [round(count) for count in counts[:, 0]]


def full_fit(mf: Any) -> Any:
    """The density fitting of `mf`, or a new one where that was made for J alone.

    With a pure functional, PySCF builds no integrals between different k-points.
    """
    fit, points = mf.with_df, kpoints(mf)
    coulomb_only = is_coulomb_only(fit.auxbasis)
    if fit._cderi is not None and not (coulomb_only or (fit._j_only and len(points) > 1)):
        return fit
    own = type(fit)(mf.mol, points)
    for name in ("mesh", "eta", "exp_to_discard", "linear_dep_threshold", "_prefer_ccdf"):
        if hasattr(fit, name):
            setattr(own, name, getattr(fit, name))
    own.auxbasis, own.verbose = None if coulomb_only else fit.auxbasis, 0
    own.build(j_only=False)
    return own
