"""A kernel's operator in the compiled loops, against the formulas of their docstrings."""

import numpy as np
import pytest

from brpa_mpi.correlation.exchange.cubic_loops import add_potentials, pair_energies
from brpa_mpi.simd.vectors import zero_lanes


def check_operator(kernel, dtype, error):
    rng, v = np.random.default_rng(0), kernel.matrix[np.ix_(kernel.order, kernel.order)]
    mine, my_f = zero_lanes(kernel.size, dtype), zero_lanes(kernel.size, dtype)
    mine[:] = rng.normal(size=mine.shape)
    g, points = rng.normal(size=(4, kernel.size, 2)).astype(dtype), np.array([3, 0, 1])
    core, f = rng.normal(size=(3, mine.shape[-1])).astype(dtype) / 4, np.zeros(g.shape)
    z = np.einsum("xcl,qxc->qxcl", mine, g[points, :, ::-1], dtype=float)
    potentials = np.einsum("xy,qycl,ql->qxcl", v, z, core, optimize=True)

    arguments = kernel.operator(dtype), mine, g, points, core
    energy = np.vdot(z[:, :, 0], potentials[:, :, 1])
    assert pair_energies(*arguments) == pytest.approx(energy, abs=10 * error)
    add_potentials(*arguments, my_f, f)
    assert np.abs(my_f - np.einsum("qxcl,qxc->xcl", potentials, g[points])).max() < error
    assert (
        np.abs(f[points] - np.einsum("qxcl,xcl->qxc", potentials[:, :, ::-1], mine)).max() < error
    )
    assert not f[2].any()
