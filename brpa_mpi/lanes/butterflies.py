"""One pass of a fast Fourier transform over lanes, as straight-line code for its radix."""

import cmath
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cfunc, from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from brpa_mpi.lanes.compiler import cached
from brpa_mpi.lanes.vectors import Rows, spread


def dft(x: list[Any]) -> list[Any]:
    """y_k = sum_j x_j exp(-2 pi i j k / n), for anything with +, - and * by a complex number."""
    n = len(x)
    if n <= 2:
        return x if n == 1 else [x[0] + x[1], x[0] - x[1]]
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        return _odd_dft(x)
    a = math.gcd(n, prime**n)
    if a < n:  # coprime factors need no twiddles (Good and Thomas)
        b = n // a
        rows = [dft([x[(b * i + a * j) % n] for j in range(b)]) for i in range(a)]
        columns = [dft(list(column)) for column in zip(*rows, strict=True)]
        return [columns[k % b][k % a] for k in range(n)]
    a = 4 if n == 16 else prime  # Cooley and Tukey
    b, rows = n // a, [dft(x[i::a]) for i in range(a)]
    columns = [dft([row[k] * _root(i * k, n) for i, row in enumerate(rows)]) for k in range(b)]
    return [columns[k % b][k // b] for k in range(n)]


def _odd_dft(x: list[Any]) -> list[Any]:
    """x_j and x_(n-j) share a cosine and a sine."""
    n, half = len(x), range(1, len(x) // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in half], [x[j] - x[-j] for j in half]
    y = [sum(sums, x[0])] * n
    for k in half:
        even = sum((s * _root(j * k, n).real for j, s in enumerate(sums, 1)), x[0])
        first, *others = (d * _root(j * k, n).imag for j, d in enumerate(differences, 1))
        odd = sum(others, first) * 1j
        y[k], y[-k] = even + odd, even - odd
    return y


def _root(k: int, n: int) -> complex:
    """exp(-2 pi i k / n), exact on the axes."""
    return (1, -1j, -1, 1j)[4 * k // n % 4] if 4 * k % n == 0 else cmath.rect(1, -math.tau * k / n)


@dataclass(frozen=True)
class _Code:
    """Complex lanes whose arithmetic emits instructions. LLVM drops products with 0 and 1."""

    builder: Any
    real: Any
    imag: Any

    def _each(self, instruction: str, real: Any, imag: Any) -> "_Code":
        emit = getattr(self.builder, instruction)
        parts = emit(self.real, real, flags=["fast"]), emit(self.imag, imag, flags=["fast"])
        return _Code(self.builder, *parts)

    def __add__(self, other: "_Code") -> "_Code":
        return self._each("fadd", other.real, other.imag)

    def __sub__(self, other: "_Code") -> "_Code":
        return self._each("fsub", other.real, other.imag)

    def __mul__(self, factor: complex) -> "_Code":
        vector = self.real.type
        return self.times(*(vector([float(x)] * vector.count) for x in (factor.real, factor.imag)))

    def times(self, real: Any, imag: Any) -> "_Code":
        straight = self._each("fmul", real, real)
        crossed = _Code(self.builder, self.imag, self.real)._each("fmul", imag, imag)
        return _Code(
            self.builder,
            self.builder.fsub(straight.real, crossed.real, flags=["fast"]),
            self.builder.fadd(straight.imag, crossed.imag, flags=["fast"]),
        )


@functools.cache
def compiled_pass(radix: int, twiddled: bool, backward: bool, dtype: type) -> int:
    """The address of a function for `run_pass`. Each kind is compiled apart, and only if needed.

    It transforms in place each `radix` points that lie `span` apart. If `twiddled`, the factors
    [j < span, radix - 1] follow. The `backward` pass is the adjoint: the same code with the real
    and the imaginary parts swapped, and the factors first.
    """

    def function(work: Any, points: int, span: int, twiddles: Any) -> None:
        _butterflies(work, points, span, twiddles, radix, twiddled, backward)

    function.__qualname__ = f"pass_{radix}_{twiddled}_{backward}_{np.dtype(dtype)}"
    pointer = types.CPointer(from_dtype(dtype))
    signature = types.void(pointer, types.intp, types.intp, pointer)
    _KEPT.append(cached(function, functools.partial(cfunc, signature)))
    return _KEPT[-1].address


_KEPT: list[Any] = []  # the owners of the addresses


@intrinsic
def run_pass(typing: Any, address: Any, work: Any, points: Any, span: Any, twiddles: Any) -> Any:
    """Call a `compiled_pass`. `work` and `twiddles` are addresses too."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, work, points, span, twiddles = arguments
        work, twiddles = (builder.inttoptr(x, cgutils.voidptr_t) for x in (work, twiddles))
        kind = ir.FunctionType(ir.VoidType(), [work.type, points.type, span.type, work.type])
        builder.call(builder.inttoptr(address, kind.as_pointer()), [work, points, span, twiddles])

    return types.void(*[types.intp] * 5), emit


@intrinsic(prefer_literal=True)
def _butterflies(
    typing: Any,
    work: Any,
    points: Any,
    span: Any,
    twiddles: Any,
    radix: Any,
    twiddled: Any,
    backward: Any,
) -> Any:
    size, swapped = radix.literal_value, int(backward.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, points, span, table = arguments[:4]
        rows = Rows(builder, work.dtype, data)

        def index(variable: Any, times: int, plus: int = 0) -> Any:
            return builder.add(builder.mul(variable, span.type(times)), span.type(plus))

        def twiddle(x: list[_Code], j: Any) -> list[_Code]:
            places = [builder.gep(table, [index(j, 2 * size - 2, t)]) for t in range(2 * size - 2)]
            factors = [spread(builder, builder.load(place), rows.llvm) for place in places]
            return [x[0], *map(_Code.times, x[1:], factors[0::2], factors[1::2])]

        with (
            cgutils.for_range_slice(builder, span.type(0), points, index(span, size)) as (block, _),
            cgutils.for_range(builder, span) as loop,
        ):
            first = builder.add(block, loop.index)
            places = [
                [index(builder.add(first, index(span, t)), 2, part ^ swapped) for part in (0, 1)]
                for t in range(size)
            ]
            x = [_Code(builder, *map(rows.load, place)) for place in places]
            if not twiddled.literal_value:
                y = dft(x)
            else:
                y = dft(twiddle(x, loop.index)) if swapped else twiddle(dft(x), loop.index)
            for (real, imag), z in zip(places, y, strict=True):
                rows.store(real, z.real)
                rows.store(imag, z.imag)

    return types.void(work, points, span, twiddles, radix, twiddled, backward), emit
