"""V as a convolution on a lattice, by transforms that work in place and never sort.

FFTW vectorises within one transform, and is several times slower at these lengths. Here the
waves stay in digit-reversed order, since only the spectrum of V has to know it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.simd.butterflies import BACKWARD, FILTER, FORWARD, GATHER, compiled_pass, run_pass
from brpa_mpi.simd.compiler import inner
from brpa_mpi.simd.vectors import VECTOR_BYTES, load, store, zero, zero_lanes

_POINT_BYTES = 2 * VECTOR_BYTES
_L1_POINTS = 24_000 // _POINT_BYTES
_RADIX, _SPAN, _TWIDDLES = 2, 3, 4  # the columns of `passes`, after FORWARD and BACKWARD


class Convolution(NamedTuple):
    result: Array  # [sublattice and point, 2, lane], which the transforms work in
    places: Array  # the point of each site
    sites: Array  # the site at each point, or -1
    passes: Array
    outer_passes: int  # the later ones stay within blocks that fit the L1 cache
    filter: int  # the innermost pass as a FILTER, or 0 where V(k) is a matrix
    twiddles: Array
    real_spectrum: Array
    spectrum: Array  # [wave, sublattice, sublattice, 2]
    opposites: Array  # the wave -k of each wave k
    scratch: Array


def convolution(
    spectrum: Array, radices: Sequence[Sequence[int]], places: Array, dtype: type
) -> Convolution:
    """For V[sublattice, sublattice, *k], the `radices` of each axis, and the point of each site."""
    sublattices, shape = len(spectrum), spectrum.shape[2:]
    span = length = math.prod(shape)
    passes: list[list[int]] = []
    tables: list[Array] = []
    for axis, factors in enumerate(radices):
        stride = math.prod(shape[axis + 1 :])
        for radix in factors:
            span //= radix
            kinds = FORWARD if passes else GATHER, BACKWARD
            live = radix if passes else int(np.max(places % length)) // span + 1
            functions = [compiled_pass(radix, live, span > stride, kind, dtype) for kind in kinds]
            passes.append([*functions, radix, span, sum(map(len, tables))])
            turns = np.outer(np.arange(span) // stride, range(1, radix)) * stride / (span * radix)
            tables.append(np.exp(-2j * np.pi * turns).view(float).ravel())
    outer = sum(x[_RADIX] * x[_SPAN] * sublattices > _L1_POINTS for x in passes[1:]) + 1
    filters = sublattices == 1 and outer < len(passes)

    frequencies = np.ix_(*(np.arange(math.prod(x)).reshape(x[::-1]).T.ravel() for x in radices))
    plus = np.ravel_multi_index(frequencies, shape).ravel()  # the k of each wave
    minus = np.ravel_multi_index([-k for k in frequencies], shape, "wrap").ravel()
    values = spectrum.reshape(sublattices, sublattices, -1)[:, :, plus].transpose(2, 0, 1)
    sites = np.full(sublattices * length, -1)
    sites[places] = range(len(places))
    return Convolution(
        zero_lanes(len(sites), dtype),
        places,
        sites,
        np.array(passes, np.intp),
        outer,
        compiled_pass(radix, radix, False, FILTER, dtype) if filters else 0,
        np.concatenate(tables).astype(dtype),
        values[:, 0, 0].real.astype(dtype, order="C"),
        np.stack([values.real, values.imag], axis=3).astype(dtype, order="C"),
        np.argsort(plus)[minus],
        zero_lanes(sublattices, dtype),
    )


@inner
def _run(v: Convolution, row: int, way: int, start: int, points: int, source: Any) -> None:
    work = v.result.ctypes.data + start * _POINT_BYTES
    twiddles = v.twiddles.ctypes.data + v.passes[row, _TWIDDLES] * v.twiddles.itemsize
    run_pass(v.passes[row, way], work, points, v.passes[row, _SPAN], twiddles, source)


@inner
def _begin(v: Convolution, lanes: Array, scales: Array) -> int:
    """The outer passes of the transform. They leave blocks of the returned length."""
    source = v.sites.ctypes.data, lanes.ctypes.data, scales.ctypes.data
    for row in range(v.outer_passes):
        _run(v, row, FORWARD, 0, len(v.result), source)
    return v.passes[v.outer_passes - 1, _SPAN]


@inner
def _transform_block(v: Convolution, first: int, block: int, way: int, last: int) -> None:
    """The inner passes before `last`, or their inverses, on one block of each sublattice."""
    for start in range(first, len(v.result), len(v.spectrum)):
        for step in range(last - v.outer_passes):
            row = v.outer_passes + step if way == FORWARD else last - 1 - step
            _run(v, row, way, start, block, (0, 0, 0))


@inner
def _potential(v: Convolution, wave: int, a: int) -> tuple[Any, Any]:
    """sum_b V_ab(k) Z_b(k)."""
    real = imag = zero(v.result)
    for b in range(len(v.scratch)):
        x, y = load(v.result, b * len(v.spectrum) + wave)
        real = real + x * v.spectrum[wave, a, b, 0] - y * v.spectrum[wave, a, b, 1]
        imag = imag + y * v.spectrum[wave, a, b, 0] + x * v.spectrum[wave, a, b, 1]
    return real, imag


@inner
def _multiply(v: Convolution, start: int, stop: int) -> None:
    if v.filter:
        work = v.result.ctypes.data + start * _POINT_BYTES
        spectrum = v.real_spectrum.ctypes.data + start * v.real_spectrum.itemsize
        run_pass(v.filter, work, stop - start, 1, spectrum, (0, 0, 0))
        return
    for wave in range(start, stop):
        for a in range(len(v.scratch)):
            x, y = _potential(v, wave, a)
            store(v.scratch, a, x, y)
        for a in range(len(v.scratch)):
            x, y = load(v.scratch, a)
            store(v.result, a * len(v.spectrum) + wave, x, y)


@inner
def _parseval(v: Convolution, start: int, stop: int) -> Any:
    """1/2 Im Z(-k) V(k) Z(k), summed over the pairs (k, -k) that begin among these waves."""
    total = zero(v.result)
    for wave in range(start, stop):
        opposite = v.opposites[wave]
        weight = 1.0 if opposite > wave else 0.5
        if opposite >= wave and len(v.scratch) == 1:
            (x, y), (real, imag) = load(v.result, wave), load(v.result, opposite)
            total = total + (x * imag + y * real) * (v.real_spectrum[wave] * weight)
        elif opposite >= wave:
            for a in range(len(v.scratch)):
                x, y = _potential(v, wave, a)
                real, imag = load(v.result, a * len(v.spectrum) + opposite)
                total = total + (x * imag + y * real) * weight
    return total


def apply(v: Convolution, lanes: Array, scales: Array) -> None:
    block, last = _begin(v, lanes, scales), len(v.passes) - (v.filter != 0)
    for first in range(0, len(v.spectrum), block):
        _transform_block(v, first, block, FORWARD, last)
        _multiply(v, first, first + block)
        _transform_block(v, first, block, BACKWARD, last)
    for row in range(v.outer_passes - 1, -1, -1):
        _run(v, row, BACKWARD, 0, len(v.result), (0, 0, 0))


def cross_energy(v: Convolution, lanes: Array, scales: Array) -> Any:
    """By Parseval's theorem, without the inverse. The waves -k of a block make up one block."""
    block, total = _begin(v, lanes, scales), zero(lanes)
    for first in range(0, len(v.spectrum), block):
        partner = v.opposites[first] // block * block
        if partner > first:
            _transform_block(v, partner, block, FORWARD, len(v.passes))
        if partner >= first:
            _transform_block(v, first, block, FORWARD, len(v.passes))
            total = total + _parseval(v, first, first + block)
    return total
