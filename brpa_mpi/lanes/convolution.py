"""V as a convolution on a lattice, by transforms that work in place and never sort.

FFTW vectorises within one transform, and is several times slower at these lengths. Here the
waves stay in digit-reversed order, since only the spectrum of V has to know it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.lanes.butterflies import compiled_pass, run_pass
from brpa_mpi.lanes.compiler import inner
from brpa_mpi.lanes.vectors import VECTOR_BYTES, load, store, zero, zero_lanes

_POINT_BYTES = 2 * VECTOR_BYTES
_L1_POINTS = 24_000 // _POINT_BYTES
_FORWARD, _BACKWARD, _RADIX, _SPAN, _TWIDDLES = range(5)  # the columns of `passes`


class Convolution(NamedTuple):
    work: Array  # [sublattice and point, 2, lane]
    sites: Array  # the site at each point, or -1
    result: Array  # `work` again
    passes: Array
    outer_passes: int  # the later ones stay within blocks that fit the L1 cache
    twiddles: Array
    spectrum: Array  # [wave, sublattice, sublattice, 2]
    opposites: Array  # for each pair of waves (k, -k): the two, and whether they differ
    scratch: Array


def convolution(
    spectrum: Array, radices: Sequence[Sequence[int]], places: Array, dtype: type
) -> Convolution:
    """For V[sublattice, sublattice, *k], the `radices` of each axis, and the point of each site."""
    sublattices, shape = len(spectrum), spectrum.shape[2:]
    span = length = math.prod(shape)
    passes, tables = [], [np.zeros(0)]
    for axis, factors in enumerate(radices):
        stride = math.prod(shape[axis + 1 :])
        for radix in factors:
            span //= radix
            functions = [compiled_pass(radix, span > stride, back, dtype) for back in (False, True)]
            passes.append([*functions, radix, span, sum(map(len, tables))])
            turns = np.outer(np.arange(span) // stride, range(1, radix)) * stride / (span * radix)
            tables.append(np.exp(-2j * np.pi * turns).view(float).ravel())
    outer = sum(x[_RADIX] * x[_SPAN] * sublattices > _L1_POINTS for x in passes)

    frequencies = np.ix_(*(np.arange(math.prod(x)).reshape(x[::-1]).T.ravel() for x in radices))
    plus = np.ravel_multi_index(frequencies, shape).ravel()  # the k of each wave
    minus = np.ravel_multi_index([-k for k in frequencies], shape, "wrap").ravel()
    opposite = np.argsort(plus)[minus]
    waves = np.flatnonzero(np.arange(length) <= opposite)
    values = spectrum.reshape(sublattices, sublattices, -1)[:, :, plus].transpose(2, 0, 1)
    sites = np.full(sublattices * length, -1)
    sites[places] = range(len(places))
    work = zero_lanes(len(sites), dtype)
    return Convolution(
        work,
        sites,
        work,
        np.array(passes, np.intp).reshape(-1, 5),
        outer,
        np.concatenate(tables).astype(dtype),
        np.stack([values.real, values.imag], axis=3).astype(dtype, order="C"),
        np.column_stack([waves, opposite[waves], waves != opposite[waves]]),
        zero_lanes(sublattices, dtype),
    )


@inner
def _transform(v: Convolution, first: int, last: int, start: int, points: int, way: int) -> None:
    """The passes from `first` up to `last`, or their inverses, on some points."""
    work = v.work.ctypes.data + start * _POINT_BYTES
    for step in range(last - first):
        row = first + step if way == _FORWARD else last - 1 - step
        twiddles = v.twiddles.ctypes.data + v.passes[row, _TWIDDLES] * v.twiddles.itemsize
        run_pass(v.passes[row, way], work, points, v.passes[row, _SPAN], twiddles)


@inner
def _block_length(v: Convolution) -> int:
    return v.passes[v.outer_passes - 1, _SPAN] if v.outer_passes else len(v.spectrum)


@inner
def _potential(v: Convolution, wave: int, a: int) -> tuple[Any, Any]:
    """sum_b V_ab(k) Z_b(k)."""
    real = imag = zero(v.work)
    for b in range(len(v.scratch)):
        x, y = load(v.work, b * len(v.spectrum) + wave)
        real = real + x * v.spectrum[wave, a, b, 0] - y * v.spectrum[wave, a, b, 1]
        imag = imag + y * v.spectrum[wave, a, b, 0] + x * v.spectrum[wave, a, b, 1]
    return real, imag


@inner
def _multiply(v: Convolution, start: int, stop: int) -> None:
    if len(v.scratch) == 1:  # V(k) is real
        for wave in range(start, stop):
            x, y = load(v.work, wave)
            store(v.work, wave, x * v.spectrum[wave, 0, 0, 0], y * v.spectrum[wave, 0, 0, 0])
        return
    for wave in range(start, stop):
        for a in range(len(v.scratch)):
            x, y = _potential(v, wave, a)
            store(v.scratch, a, x, y)
        for a in range(len(v.scratch)):
            x, y = load(v.scratch, a)
            store(v.work, a * len(v.spectrum) + wave, x, y)


def apply(v: Convolution) -> None:
    length, block, count = len(v.spectrum), _block_length(v), len(v.passes)
    _transform(v, 0, v.outer_passes, 0, len(v.work), _FORWARD)
    for first in range(0, length, block):
        for start in range(first, len(v.work), length):
            _transform(v, v.outer_passes, count, start, block, _FORWARD)
        _multiply(v, first, first + block)
        for start in range(first, len(v.work), length):
            _transform(v, v.outer_passes, count, start, block, _BACKWARD)
    _transform(v, 0, v.outer_passes, 0, len(v.work), _BACKWARD)


def cross_energy(v: Convolution) -> Any:
    """1/2 Im sum_k Z(-k) V(k) Z(k), by Parseval's theorem. The terms k and -k are equal."""
    block = _block_length(v)
    _transform(v, 0, v.outer_passes, 0, len(v.work), _FORWARD)
    for start in range(0, len(v.work), block):
        _transform(v, v.outer_passes, len(v.passes), start, block, _FORWARD)
    total = zero(v.work)
    if len(v.scratch) == 1:
        for pair in range(len(v.opposites)):
            x, y = load(v.work, v.opposites[pair, 0])
            real, imag = load(v.work, v.opposites[pair, 1])
            weight = v.spectrum[v.opposites[pair, 0], 0, 0, 0]
            total = total + (x * imag + y * real) * (weight if v.opposites[pair, 2] else weight / 2)
        return total
    for pair in range(len(v.opposites)):
        for a in range(len(v.scratch)):
            x, y = _potential(v, v.opposites[pair, 0], a)
            real, imag = load(v.work, a * len(v.spectrum) + v.opposites[pair, 1])
            total = total + (x * imag + y * real) * (1.0 if v.opposites[pair, 2] else 0.5)
    return total
