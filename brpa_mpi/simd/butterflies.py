"""One pass of a fast Fourier transform over lanes, as straight-line code for its radix."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cfunc, from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from brpa_mpi.simd.compiler import cached
from brpa_mpi.simd.dft import dft
from brpa_mpi.simd.vectors import Rows, spread

# The kinds of pass. GATHER is FORWARD, but forms its input instead of reading `work`. FILTER is
# FORWARD, a product with the real spectrum that `twiddles` then points to, and BACKWARD.
FORWARD, BACKWARD, GATHER, FILTER = range(4)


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

    def scaled(self, real: Any, imag: Any) -> "_Code":
        """Each part by its own factor."""
        return self._each("fmul", real, imag)

    def swapped(self) -> "_Code":
        return _Code(self.builder, self.imag, self.real)

    def times(self, real: Any, imag: Any) -> "_Code":
        straight = self.scaled(real, real)
        crossed = self.swapped().scaled(imag, imag)
        return _Code(
            self.builder,
            self.builder.fsub(straight.real, crossed.real, flags=["fast"]),
            self.builder.fadd(straight.imag, crossed.imag, flags=["fast"]),
        )


@functools.cache
def compiled_pass(radix: int, live: int, twiddled: bool, kind: int, dtype: type) -> int:
    """The address of a function for `run_pass`. Each is compiled apart, and only if needed.

    It transforms in place each `radix` points that lie `span` apart. If `twiddled`, the factors
    [j < span, radix - 1] follow. A BACKWARD pass is the adjoint: the same code with the real and
    the imaginary parts swapped, and the factors first. In the outermost pass, only the first `live`
    of the `radix` points ever hold a site; the arithmetic for the others drops out.
    """

    def one_pass(
        work: Any, points: int, span: int, twiddles: Any, sites: Any, lanes: Any, scales: Any
    ) -> None:
        _butterflies(
            work, points, span, twiddles, (sites, lanes, scales), radix, live, twiddled, kind
        )

    variant = f"{radix}_{live}_{twiddled}_{kind}_{np.dtype(dtype)}"
    reals, whole = types.CPointer(from_dtype(dtype)), types.intp
    signature = types.void(reals, whole, whole, reals, types.CPointer(whole), reals, reals)
    _KEPT.append(cached(one_pass, variant, functools.partial(cfunc, signature)))
    return _KEPT[-1].address


_KEPT: list[Any] = []  # the owners of the addresses


@intrinsic
def run_pass(
    typing: Any, address: Any, work: Any, points: Any, span: Any, twiddles: Any, source: Any
) -> Any:
    """Call a `compiled_pass`. All arrays are given by their addresses.

    `source` is the sites of the points, and the lanes and the scales of `operators.apply`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, work, points, span, twiddles, source = arguments
        addresses = work, twiddles, *cgutils.unpack_tuple(builder, source)
        work, *others = (builder.inttoptr(x, cgutils.voidptr_t) for x in addresses)
        values = [work, points, span, *others]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(address, function.as_pointer()), values)

    return types.void(*[types.intp] * 5, source), emit


@intrinsic(prefer_literal=True)
def _butterflies(
    typing: Any,
    work: Any,
    points: Any,
    span: Any,
    twiddles: Any,
    source: Any,
    radix: Any,
    live: Any,
    twiddled: Any,
    kind: Any,
) -> Any:
    size, way = radix.literal_value, kind.literal_value

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, points, span, table, source = arguments[:5]
        sites, lanes, scales = cgutils.unpack_tuple(builder, source)
        rows, lanes = Rows(builder, work.dtype, data), Rows(builder, work.dtype, lanes)

        def index(variable: Any, times: int, plus: int = 0) -> Any:
            return builder.add(builder.mul(variable, span.type(times)), span.type(plus))

        def element(array: Any, place: Any) -> Any:
            return builder.load(builder.gep(array, [place]))

        def read(point: Any) -> _Code:
            return _Code(builder, *(rows.load(index(point, 2, part)) for part in (0, 1)))

        def gather(point: Any) -> _Code:
            site = element(sites, point)
            empty = builder.icmp_signed("<", site, site.type(0))
            parts = [index(builder.select(empty, site.type(0), site), 2, part) for part in (0, 1)]
            factors = [element(scales, part) for part in reversed(parts)]
            factors = [
                spread(builder, builder.select(empty, x.type(0), x), rows.llvm) for x in factors
            ]
            return _Code(builder, *map(lanes.load, parts)).scaled(*factors)

        def twiddle(x: list[_Code], j: Any) -> list[_Code]:
            if not twiddled.literal_value:
                return x
            factors = [element(table, index(j, 2 * size - 2, t)) for t in range(2 * size - 2)]
            factors = [spread(builder, factor, rows.llvm) for factor in factors]
            return [x[0], *map(_Code.times, x[1:], factors[0::2], factors[1::2])]

        with (
            cgutils.for_range_slice(builder, span.type(0), points, index(span, size)) as (block, _),
            cgutils.for_range(builder, span) as loop,
        ):
            places = [
                builder.add(builder.add(block, loop.index), index(span, t)) for t in range(size)
            ]
            occupied, nothing = places[: live.literal_value], rows.llvm(None)
            x = list(map(gather, occupied) if way == GATHER else map(read, places))
            x += [_Code(builder, nothing, nothing)] * (size - len(x))
            if way != BACKWARD:
                x = twiddle(dft(x), loop.index)
            if way == FILTER:
                spectrum = [spread(builder, element(table, point), rows.llvm) for point in places]
                x = list(map(_Code.scaled, x, spectrum, spectrum))
            if way in (BACKWARD, FILTER):
                x = [z.swapped() for z in dft(twiddle([z.swapped() for z in x], loop.index))]
            for point, z in zip(occupied if way == BACKWARD else places, x, strict=False):
                rows.store(index(point, 2), z.real)
                rows.store(index(point, 2, 1), z.imag)

    return types.void(work, points, span, twiddles, source, radix, live, twiddled, kind), emit
