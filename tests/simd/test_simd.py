"""The compiled loops against plain NumPy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import brpa_mpi
from brpa_mpi import models
from brpa_mpi.hamiltonian.fft_kernel import FftKernel
from brpa_mpi.hamiltonian.layout import Layout
from brpa_mpi.simd.dft import dft
from tests.operators import check_operator


@pytest.mark.parametrize("length", range(1, 28))
def test_a_butterfly_is_a_fourier_transform(length):
    x = np.random.default_rng(length).normal(size=(length, 2)) @ [1, 1j]
    assert dft(list(x)) == pytest.approx(np.fft.fft(x), abs=1e-13)


def random_lattice(shape, sublattices, seed=0):
    """A V without any symmetry but translation, on shuffled sites with vacancies."""
    rng = np.random.default_rng(seed)
    points = np.indices((sublattices, *shape)).reshape(1 + len(shape), -1).T
    points = rng.permutation(points)[: min(1 + 9 * len(points) // 10, 300)]
    basis, cells = points[:, 0], points[:, 1:]
    table = rng.normal(size=(sublattices, sublattices, *shape))
    matrix = table[(basis[:, None], basis, *np.moveaxis((cells[:, None] - cells) % shape, 2, 0))]
    return FftKernel((matrix + matrix.T) / len(matrix), Layout(cells, basis, shape))


@pytest.mark.parametrize(
    ("shape", "sublattices"),
    [
        ((1,), 3),
        ((2,), 1),
        ((512,), 1),
        ((1050,), 1),
        ((27, 1), 2),
        ((49, 4), 1),
        ((25, 32), 2),
        ((11, 13, 6), 1),
        ((17, 12), 3),
        ((19, 23), 1),
    ],
)
def test_convolutions_of_every_radix_and_depth(shape, sublattices):
    check_operator(random_lattice(shape, sublattices), np.float64, 1e-12)


@pytest.mark.parametrize(("size", "length"), [(31, 64), (100, 256), (60, 125)])
def test_padding_is_left_out_of_the_outer_passes(size, length):
    sites = np.arange(size)
    matrix = np.random.default_rng(size).normal(size=size)[np.abs(sites[:, None] - sites)] / size
    kernel = FftKernel(matrix, Layout(sites[:, None], 0 * sites, (length,)))
    check_operator(kernel, np.float64, 1e-12)


def run_copy(folder, script, **environment):
    """Run `script` on the copy of the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(brpa_mpi.__file__).parent, tmp_path / "brpa_mpi", ignore=ignored)
    return tmp_path


ENERGY = """
from brpa_mpi import models, solve
print(solve(models.hydrogen(models.ring(14)), "mp2", "cubic").e_exchange)
"""


@pytest.fixture
def exchange():
    return brpa_mpi.solve(models.hydrogen(models.ring(14)), "mp2", "quintic").e_exchange


@pytest.mark.slow
def test_a_change_in_an_inner_loop_reaches_the_cache(copy, exchange):
    assert float(run_copy(copy, ENERGY)) == pytest.approx(exchange, abs=1e-6)
    source = copy / "brpa_mpi/simd/convolution.py"
    source.write_text(source.read_text().replace("return total\n", "return total + total\n", 1))
    assert float(run_copy(copy, ENERGY)) == pytest.approx(2 * exchange, abs=2e-6)


@pytest.mark.slow
def test_no_two_variants_share_a_name_in_the_cache(copy):
    sparse = 'solve(models.hubbard(models.lattice("chain", 200), 2, v=0.5), "mp2", "cubic")'
    run_copy(copy, ENERGY + sparse)
    assert len(list(copy.rglob("*pair_energies*.nbc"))) == 2
    assert len(list(copy.rglob("*.nbc"))) == len(list(copy.rglob("*.nbi")))


@pytest.mark.slow
def test_an_old_processor_without_a_writable_cache(copy, exchange):
    for folder in ("simd", "correlation/exchange"):
        (copy / "brpa_mpi" / folder / "__pycache__").touch()
    nowhere = {"XDG_CACHE_HOME": os.devnull, "HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    script = "from brpa_mpi.simd import vectors\nassert vectors.VECTOR_BYTES == 32" + ENERGY
    found = run_copy(copy, script, NUMBA_CPU_NAME="generic", **nowhere)
    assert float(found) == pytest.approx(exchange, abs=1e-6)
    assert not list(copy.rglob("*.nbi"))
