"""The plain loop that stands in for the compiled one."""

import sys

import numpy as np
import pytest

from brpa_mpi import models, solve
from brpa_mpi.correlation.exchange import pair_loop
from brpa_mpi.hamiltonian.kernels import Kernel, SparseKernel
from brpa_mpi.simd import compiler
from tests.simd.test_simd import random_lattice


@pytest.mark.parametrize("kind", [None, Kernel, SparseKernel])
@pytest.mark.parametrize("compiled", [False, True])
def test_both_loops_follow_the_formulas(kind, compiled):
    rng, kernel = np.random.default_rng(1), random_lattice((4, 3), 2)
    kernel = kind(kernel.matrix) if kind else kernel
    g_p, g_q = (rng.normal(size=(count, kernel.size, 2)) for count in (22, 70))
    core = rng.normal(size=(22, 70)) * (rng.random((22, 70)) < 0.7)
    z = np.einsum("pxc,qxc->pqxc", g_p, g_q[..., ::-1])
    potentials = kernel.matrix[np.ix_(kernel.order, kernel.order)] @ z * core[..., None, None]

    loop = (
        pair_loop.CompiledLoop(kernel, np.float64, 2) if compiled else pair_loop.PlainLoop(kernel)
    )
    assert loop.energy(g_p, g_q, core) == pytest.approx(np.vdot(z[..., 0], potentials[..., 1]))
    f_p, f_q = np.ones(g_p.shape), np.ones(g_q.shape)
    loop.add_potentials(g_p, g_q, core, f_p, f_q)
    assert np.abs(f_p - 1 - np.einsum("pqxc,qxc->pxc", potentials, g_q)).max() < 1e-11
    assert np.abs(f_q - 1 - np.einsum("pqxc,pxc->qxc", potentials[..., ::-1], g_p)).max() < 1e-11


@pytest.mark.parametrize(("method", "fault"), [("mp2", "import"), ("brpa", "compile")])
def test_a_broken_numba_costs_one_warning(method, fault, monkeypatch, caplog):
    monkeypatch.setattr(pair_loop, "_numba_failed", False)
    if fault == "import":
        monkeypatch.setitem(sys.modules, "brpa_mpi.simd.vectors", None)
    else:
        untypable = compiler.njit(lambda *arguments: object())
        monkeypatch.setattr("brpa_mpi.correlation.exchange.cubic_loops.add_potentials", untypable)
    ring = models.hydrogen(models.ring(10))
    found = solve(ring, method, "cubic", tol=1e-7)
    assert found.e_tot == pytest.approx(solve(ring, method, "quintic", tol=1e-7).e_tot, abs=1e-7)
    assert caplog.text.count("numba cannot compile") == 1
