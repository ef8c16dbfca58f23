"""The forms of V that compiled loops can apply.

They act on z[x] = (lanes[x, 0] scales[x, 1], lanes[x, 1] scales[x, 0]), which a transform forms as
it reads. Each has an array `result`, and `places`: the point in it of each site.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from brpa_mpi.arrays import Array
from brpa_mpi.simd import convolution
from brpa_mpi.simd.compiler import OPTIONS, inner
from brpa_mpi.simd.convolution import Convolution
from brpa_mpi.simd.vectors import load, store, zero, zero_lanes


class Dense(NamedTuple):
    work: Array
    places: Array
    result: Array
    matrix: Array  # [x // 4, y, x % 4]


class Sparse(NamedTuple):
    work: Array
    places: Array
    result: Array
    starts: Array  # compressed sparse rows
    columns: Array
    values: Array


Operator = Convolution | Dense | Sparse


def dense(matrix: Array, dtype: type) -> Dense:
    size = len(matrix)
    padded = np.pad(matrix, ((0, -size % 4), (0, 0)))
    packed: Array = np.array(padded.reshape(-1, 4, size).mT, dtype, order="C")
    return Dense(zero_lanes(size, dtype), np.arange(size), zero_lanes(len(padded), dtype), packed)


def sparse(matrix: Array, dtype: type) -> Sparse:
    size, (rows, columns) = len(matrix), np.nonzero(matrix)
    return Sparse(
        zero_lanes(size, dtype),
        np.arange(size),
        zero_lanes(size, dtype),
        np.searchsorted(rows, range(size + 1)),
        columns.copy(),
        matrix[rows, columns].astype(dtype),
    )


def apply(v: Operator, lanes: Array, scales: Array) -> None:
    """Put V z in `v.result`."""
    raise TypeError("only compiled code can apply an operator")


def cross_energy(v: Operator, lanes: Array, scales: Array) -> Any:
    """Re(z) V Im(z), for each lane."""
    raise TypeError("only compiled code can apply an operator")


@inner
def _form_z(work: Array, lanes: Array, scales: Array) -> None:
    for site in range(len(work)):
        x, y = load(lanes, site)
        store(work, site, x * scales[site, 1], y * scales[site, 0])


def _apply_dense(v: Dense, lanes: Array, scales: Array) -> None:
    """Four sites at a time fill the pipeline. BLAS is slower with so few columns."""
    _form_z(v.work, lanes, scales)
    for block in range(len(v.matrix)):
        x0 = y0 = x1 = y1 = x2 = y2 = x3 = y3 = zero(v.work)
        for site in range(len(v.work)):
            x, y = load(v.work, site)
            x0, y0 = x0 + x * v.matrix[block, site, 0], y0 + y * v.matrix[block, site, 0]
            x1, y1 = x1 + x * v.matrix[block, site, 1], y1 + y * v.matrix[block, site, 1]
            x2, y2 = x2 + x * v.matrix[block, site, 2], y2 + y * v.matrix[block, site, 2]
            x3, y3 = x3 + x * v.matrix[block, site, 3], y3 + y * v.matrix[block, site, 3]
        store(v.result, 4 * block, x0, y0)
        store(v.result, 4 * block + 1, x1, y1)
        store(v.result, 4 * block + 2, x2, y2)
        store(v.result, 4 * block + 3, x3, y3)


def _apply_sparse(v: Sparse, lanes: Array, scales: Array) -> None:
    _form_z(v.work, lanes, scales)
    for site in range(len(v.work)):
        real = imag = zero(v.work)
        for entry in range(v.starts[site], v.starts[site + 1]):
            x, y = load(v.work, v.columns[entry])
            real, imag = real + x * v.values[entry], imag + y * v.values[entry]
        store(v.result, site, real, imag)


def _energy_by_applying(v: Dense | Sparse, lanes: Array, scales: Array) -> Any:
    apply(v, lanes, scales)
    total = zero(v.work)
    for site in range(len(v.work)):
        total = total + load(v.work, site)[0] * load(v.result, site)[1]
    return total


@overload(apply, jit_options=OPTIONS, strict=False)
def _choose_apply(v: Any, lanes: Any, scales: Any) -> Callable[..., None]:
    choices: dict[type, Callable[..., None]] = {Dense: _apply_dense, Sparse: _apply_sparse}
    return choices.get(v.instance_class, convolution.apply)


@overload(cross_energy, jit_options=OPTIONS, strict=False)
def _choose_cross_energy(v: Any, lanes: Any, scales: Any) -> Callable[..., Any]:
    return convolution.cross_energy if v.instance_class is Convolution else _energy_by_applying
