"""A job's molecule: its PySCF objects, and the SCF that gives the reference orbitals."""

import re
import warnings
from pathlib import Path
from typing import Any

from brpa_mpi.errors import ConvergenceError, InputError, Interrupted
from brpa_mpi.formats.atoms import GHOST, Atoms
from brpa_mpi.hamiltonian.base import electron_counts
from brpa_mpi.job.keys import Settings
from brpa_mpi.molecules.hamiltonian import MolecularHamiltonian, fixed_basis, require_pyscf
from brpa_mpi.molecules.mean_field import reference_orbitals
from brpa_mpi.parallel.resources import node_memory
from brpa_mpi.parallel.runtime import STOPPED, Runtime
from brpa_mpi.parallel.team import Team
from brpa_mpi.result import Orbitals
from brpa_mpi.scf.driver import Start
from brpa_mpi.scf.methods import METHODS
from brpa_mpi.scf.options import Options
from brpa_mpi.scf.setup import Setup, spin_count

MOST_BASIS_FUNCTIONS = 5000
_MOST_SADDLES = 5


def molecule(atoms: Atoms, settings: Settings, options: Options, team: Team) -> tuple[Setup, Start]:
    """Collective. The SCF itself waits until the driver asks for orbitals."""
    require_pyscf("a molecule")
    for key in ("basis", "auxbasis", "ecp"):
        # PySCF would take anything else for a basis definition, and evaluate it as Python.
        name = settings.get(key, "none")
        if not re.fullmatch(r"[\w+*(), -]+", name, re.A) or Path(name).is_file():
            raise InputError(f"{key} must be the name of one in PySCF's library, not {name!r}")
    mol = _mole(atoms, settings)
    spins = spin_count(mol.nelec, False, options.unrestricted)
    mf = _mean_field(mol, settings.get("reference", "hf"), spins)
    # PySCF keeps all its integrals if they fit in this many MB.
    limit = settings.get("max_memory") or min(team.gather(node_memory()[0]))
    mf.max_memory = min(mf.max_memory, limit / 3e6)

    def orthonormal_basis() -> Any:
        overlap = mf.get_ovlp()
        return fixed_basis(mf.check_linear_dependency(overlap), overlap)

    basis, keep = team.on_root(orthonormal_basis), METHODS[options.method].self_energy != "none"
    auxbasis = settings.get("auxbasis")
    hamiltonian = MolecularHamiltonian(mf, basis, mol.nelec, auxbasis, options.tol, keep, team)

    def converged(runtime: Runtime, guess: Orbitals | None) -> tuple[Orbitals, float | None]:
        density = None
        if guess is not None:
            density = basis @ guess.densities(mol.nelec) @ basis.T
            density = density if spins == 2 else 2 * density[0]
        _converge(mf, density, options, runtime)
        return reference_orbitals(mf, hamiltonian, runtime.log)

    def reference(runtime: Runtime, guess: Orbitals | None, _: Any) -> Any:
        return team.on_root(lambda: converged(runtime, guess), shared=True)

    return Setup(hamiltonian, options), Start(reference=reference)


def _mole(atoms: Atoms, settings: Settings) -> Any:
    from pyscf import gto

    basis, ecp = settings["basis"], {}
    for symbol in dict.fromkeys(atoms.symbols):
        name = symbol.removeprefix(GHOST)
        if not _library_entry(gto.basis.load, basis, name):
            place = atoms.place(atoms.symbols.index(symbol))
            raise InputError(f"{place}: PySCF has no basis {basis!r} for {name}")
        if symbol == name and (
            found := _library_entry(gto.basis.load_ecp, str(settings.get("ecp", basis)), name)
        ):
            ecp[name] = found
    if settings.get("ecp", "none") != "none" and not ecp:
        raise InputError(f"PySCF has no ecp {settings['ecp']!r} for any of these elements")
    if basis.startswith("gth") or (
        "ecp" not in settings and not ecp and re.search("ecp|bfd", basis)
    ):
        raise InputError(f"basis {basis!r} needs a pseudopotential; name a matching one with ecp")
    geometry = list(zip(atoms.symbols, atoms.positions.tolist(), strict=True))
    mol = gto.M(atom=geometry, unit="bohr", basis=basis, ecp=ecp, spin=None, verbose=0)
    if mol.nao > MOST_BASIS_FUNCTIONS:
        raise InputError(f"{mol.nao} basis functions, but the limit is {MOST_BASIS_FUNCTIONS}")
    mol.charge = settings.get("charge", 0)
    up, down = electron_counts(int(mol.atom_charges().sum()) - mol.charge, settings.get("spin"))
    mol.spin = up - down
    return mol


def _library_entry(load: Any, name: str, symbol: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return load(name, symbol)
    except (RuntimeError, LookupError, OSError, TypeError, ValueError):
        return None


def _mean_field(mol: Any, reference: str, spins: int) -> Any:
    from pyscf import scf

    if reference in ("hf", "rhf", "uhf"):
        if reference != "hf" and (reference == "uhf") != (spins == 2):
            raise InputError(f"reference {reference} is set by the spin and unrestricted; write hf")
        mf = scf.uhf.UHF(mol) if spins == 2 else scf.hf.RHF(mol)
    else:
        from pyscf import dft

        try:
            dft.libxc.parse_xc(reference)
        except (KeyError, ValueError, RuntimeError, NotImplementedError):
            raise InputError(
                f"reference {reference!r} is neither hf nor a known functional"
            ) from None
        mf = (dft.uks.UKS if spins == 2 else dft.rks.RKS)(mol, xc=reference)
    mf.chkfile, mf.max_cycle = None, 100
    return mf


def _converge(mf: Any, density: Any, options: Options, runtime: Runtime) -> None:
    """The correlation energy is first order in the error of the orbitals, so tol sets that."""
    from pyscf.scf.stability import uhf_internal

    def report(state: dict[str, Any]) -> None:
        runtime.log.info("%-10s %5d %17.10f", "pyscf", state["cycle"] + 1, state["e_tot"])
        if runtime.wants_stop():
            raise Interrupted(STOPPED)

    mf.conv_tol_grad = options.tol * max(mf.mol.nelectron, 1) ** 0.5
    mf.conv_tol, mf.conv_check, mf.callback = options.tol, False, report
    mf.kernel(density)
    if not mf.converged:
        runtime.log.warning("    PySCF's DIIS stalled; going on from a second-order solution")
        mf.callback = None
        second_order = mf.newton().run()
        mf.callback = report
        mf.kernel(second_order.make_rdm1())
    for _ in range(_MOST_SADDLES if options.unrestricted and _has_rotations(mf) else 0):
        orbitals, stable = uhf_internal(mf, with_symmetry=False, return_status=True)
        if stable:
            break
        runtime.log.info("    a saddle point; following its unstable mode")
        mf.callback = None
        lower = mf.newton().run(orbitals, mf.mo_occ)
        mf.callback = report
        mf.kernel(lower.make_rdm1())
    if not mf.converged:
        raise ConvergenceError(
            "the reference SCF did not converge. Try --unrestricted, another spin or reference, "
            "or converge it in PySCF and use brpa_mpi.pyscf"
        )


def _has_rotations(mf: Any) -> bool:
    return any(0 < count < len(mf.mo_occ[0]) for count in mf.mol.nelec)
