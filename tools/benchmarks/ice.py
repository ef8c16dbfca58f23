"""Water clusters cut from cubic ice, and mean fields that are kept between runs."""

from itertools import product
from pathlib import Path

import numpy as np
from pyscf import gto

from brpa_mpi.pyscf import parallel_scf

# In angstrom: the cubic cell of ice Ic, and the covalent bond.
CELL, BOND = 6.358, 0.97
# In quarters of the cell. It is off every axis, so that no two molecules are equally far from it.
CENTRE = np.array([1.31, 1.17, 0.62])


def ice(count: int) -> list[tuple[str, np.ndarray]]:
    """The atoms of the `count` molecules that are nearest to a point, in angstrom.

    The oxygens form a diamond lattice, whose bonds make zigzag chains along [110] and [1-10].
    Each molecule lies on one chain of each kind, and gives a proton to the next along it. That
    obeys the ice rules. Neighbouring chains run in opposite senses, so the ice is not polar.
    """
    reach = range(-2 - round(count ** (1 / 3)), 3 + round(count ** (1 / 3)))
    corners = [2 * np.array(n) for n in product(reach, repeat=3) if sum(n) % 2 == 0]
    sites = [(corner + shift, 1 - 2 * shift) for corner in corners for shift in (0, 1)]
    sites.sort(key=lambda site: np.linalg.norm(site[0] - CENTRE))
    atoms = []
    for (x, y, z), up in sites[:count]:
        oxygen = np.array([x, y, z]) * CELL / 4
        first, second = (-1.0) ** ((x - y) // 4), (-1.0) ** ((x + y) // 4)
        bonds = np.array([[first, first, up], [second, -second, -up]]) / np.sqrt(3)
        atoms += [("O", oxygen), *(("H", oxygen + BOND * bond) for bond in bonds)]
    return atoms


def kept_mean_field(mf, path: Path | None):
    """`mf`, converged. Its orbitals are read from `path` if they are there, and else saved."""
    names = ("mo_coeff", "mo_energy", "mo_occ", "e_tot")
    if path and path.exists():
        with np.load(path) as stored:
            # PySCF orders the elements' basis sets differently from one process to the next.
            if np.array_equal(np.sort(stored["environment"]), np.sort(mf.mol._env)):
                for name in names:
                    setattr(mf, name, stored[name][()])
                mf.converged = True
                return mf
    if not mf.run().converged:
        raise SystemExit("the mean field did not converge")
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, environment=mf.mol._env, **{name: getattr(mf, name) for name in names})
    return mf


def ice_mean_field(count: int, folder: Path | None, basis: str = "cc-pvdz"):
    """Density-fitted Hartree-Fock for a cluster of `count` molecules."""
    mol = gto.M(atom=ice(count), basis=basis, verbose=0, max_memory=12000)
    mf = parallel_scf(mol.RHF().density_fit().set(conv_tol=1e-8))
    return kept_mean_field(mf, folder and folder / f"ice_{count}_{basis}.npz")
