"""PySCF's SCF, converged as far as the correlation needs."""

from typing import Any

from brpa_mpi.errors import ConvergenceError, Interrupted
from brpa_mpi.parallel.runtime import STOPPED, Runtime

_MOST_SADDLES = 5


def converge(mf: Any, density: Any, tol: float, unrestricted: bool, runtime: Runtime) -> None:
    """The correlation energy is first order in the error of the orbitals, so tol sets that."""
    from pyscf.scf.stability import uhf_internal

    def report(state: dict[str, Any]) -> None:
        runtime.log.info("%-10s %5d %17.10f", "pyscf", state["cycle"] + 1, state["e_tot"])
        if runtime.wants_stop():
            raise Interrupted(STOPPED)

    mf.conv_tol_grad = tol * max(mf.mol.nelectron, 1) ** 0.5
    mf.conv_tol, mf.conv_check, mf.callback = tol, False, report
    mf.kernel(density)
    if not mf.converged:
        runtime.log.warning("    PySCF's DIIS stalled; going on from a second-order solution")
        mf.callback = None
        second_order = mf.newton().run()
        mf.callback = report
        mf.kernel(second_order.make_rdm1())
    for _ in range(_MOST_SADDLES if unrestricted and _has_rotations(mf) else 0):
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
