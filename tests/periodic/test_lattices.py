"""Lattices on a mesh, against their periodic supercell through the real code."""

import numpy as np
import pytest

from brpa_mpi import ConvergenceError, GridHamiltonian, InputError, NoGapError, load, solve
from brpa_mpi.models import hubbard, hydrogen, lattice, on_mesh, ppp

pytestmark = pytest.mark.collective

TOL = 1e-8


def supercell_of(model):
    """The same Hamiltonian with all its sites, built from the rows of the first cell."""
    shape, size, cells = model.mesh.shape, model.size, len(model.mesh)

    def whole(rows):
        by_cell, axes = rows.reshape(size, *shape, size), range(1, 1 + len(shape))
        moved = [np.roll(by_cell, step, tuple(axes)) for step in np.ndindex(shape)]
        return np.reshape(moved, (size * cells, size * cells))

    nelec = [count * cells for count in model.nelec]
    return GridHamiltonian(whole(model.h), whole(model.v), nelec, model.e0 * cells)


def assert_equal_per_cell(found, expected, cells):
    names = "e_hf", "e_tot", "e_direct", "e_exchange", "e_opposite_spin"
    for name in names:
        allowed = TOL * sum(found.nelec) * (1 if name == "e_tot" else 5)
        assert getattr(found, name) == pytest.approx(getattr(expected, name) / cells, abs=allowed)
    levels = np.sort(found.mo_energy.reshape(2, -1))
    assert levels == pytest.approx(expected.mo_energy, abs=30 * TOL)


# Disorder within the cell leaves no inversion symmetry, and opens the gaps.
IRREGULAR = {
    "closed shell": ("square", (3, 2), 2, {"u": 2, "v": 0.4, "v_range": 3, "disorder": 9}),
    "open shell": ("chain", 5, 3, {"u": 3, "v": 0.5, "v_range": 9, "disorder": 5, "spin": 1}),
}


@pytest.mark.parametrize("method", ["mp2", "rpa", "rpa+sosex", "bcc2", "sc-mp2", "brpa"])
@pytest.mark.parametrize("name", IRREGULAR)
def test_a_mesh_equals_its_supercell(name, method):
    kind, kmesh, size, parameters = IRREGULAR[name]
    model = on_mesh(hubbard, kind, kmesh, size, seed=4, **parameters)
    expected = solve(supercell_of(model), method, "quintic", 1e-9)
    assert_equal_per_cell(solve(model, method, tol=TOL), expected, len(model.mesh))


@pytest.mark.parametrize(
    ("model", "kind", "kmesh", "size", "bond", "parameters"),
    [
        (ppp, "honeycomb", (4, 2), (1, 1), 2.65, {}),
        (hydrogen, "honeycomb", (2, 2), (1, 2), 2.2, {}),
        (hubbard, "ladder", (5,), (1,), 1.0, {"u": 2, "t2": -0.6, "v": 0.3, "v_range": 2}),
    ],
)
def test_the_supercell_is_the_periodic_lattice(model, kind, kmesh, size, bond, parameters):
    cell = on_mesh(model, kind, kmesh, size, bond, **parameters)
    whole = model(lattice(kind, np.multiply(kmesh, size).tolist(), True, bond), **parameters)
    built = supercell_of(cell)
    assert (built.nelec, built.e0) == (whole.nelec, pytest.approx(whole.e0))
    for ours, theirs in (
        (built.h, whole.h),
        (built.v, whole.v),
        (built.h @ built.v, whole.h @ whole.v),
    ):
        assert np.sort(ours.ravel()) == pytest.approx(np.sort(theirs.ravel()), abs=1e-12)


def test_a_large_mesh_in_single_precision_with_a_held_exchange():
    found = solve(on_mesh(ppp, "honeycomb", (7, 8), bond=2.65), "brpa")
    expected = solve(ppp(lattice("honeycomb", (7, 8), True, 2.65)), "brpa", "quartic", 1e-8)
    assert found.e_tot == pytest.approx(expected.e_tot / 56, abs=2e-7)
    assert found.gap == pytest.approx(expected.gap, abs=1e-6)


def test_the_cell_holds_an_antiferromagnet():
    found = solve(
        on_mesh(hubbard, "square", (2, 3), 2, u=4), "rpa+sosex", unrestricted=True, verify=True
    )
    whole = solve(hubbard(lattice("square", (4, 6), True), 4), "rpa+sosex", unrestricted=True)
    assert found.e_tot == pytest.approx(whole.e_tot / 6, abs=4e-7)
    assert found.e_direct_acfd == pytest.approx(whole.e_direct / 6, abs=4e-7)


def test_frozen_bands():
    kind, kmesh, size, parameters = IRREGULAR["closed shell"]
    model = on_mesh(hubbard, kind, kmesh, size, seed=4, **parameters | {"disorder": 40})
    expected = solve(supercell_of(model), "brpa", "quintic", 1e-9, frozen=6)
    assert_equal_per_cell(solve(model, "brpa", tol=TOL, frozen=1), expected, 6)


def test_a_stored_result_and_a_resumed_run(folder):
    model = on_mesh(ppp, "honeycomb", (4, 5), bond=2.65)
    with pytest.raises(ConvergenceError):
        solve(model, max_cycle=2, output="a.h5")
    resumed, whole = solve(model, output="a.h5"), solve(model)
    assert resumed.cycles_resumed == 2
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=2e-7)
    stored = load("a.h5")
    assert stored.mo_coeff.shape == (2, 20, 2, 2)
    assert np.array_equal(stored.mo_coeff, resumed.mo_coeff)
    assert stored.kpoints[6] == pytest.approx([1 / 4, 1 / 5])


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (("honeycomb", 6), {}, NoGapError, "bands touch"),
        (("square", 4, 2), {}, NoGapError, "is a metal"),
        (("square", 4), {}, InputError, "odd number of electrons"),
        (("square", (2, 2, 2), 2), {}, InputError, "kmesh has 3 values"),
        (("honeycomb", 4), {"method": "fci"}, InputError, "finite systems"),
        (("honeycomb", 4), {"method": "rpa+ac-sosex"}, InputError, "no periodic form"),
        (("honeycomb", 4), {"algorithm": "quintic"}, InputError, "takes auto"),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        solve(on_mesh(hubbard, *model, u=1), **options)
