"""A SIMD vector as a numba type, with +, - and *.

The compiler does not vectorise these loops by itself, since it cannot tell that the rows of one
array do not overlap. LLVM lowers the vectors to what any processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from brpa_mpi.arrays import Array

FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32
_INT = ir.IntType(32)
_INSTRUCTIONS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}


def lane_count(dtype: Any) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def zero_lanes(points: int, dtype: Any) -> Array:
    """Zeros [point, 2, lane], aligned so that no vector straddles two cache lines."""
    shape = points, 2, lane_count(dtype)
    memory = np.zeros(math.prod(shape) + shape[-1], dtype)
    start = -memory.ctypes.data % VECTOR_BYTES // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        scalar = ir.FloatType() if element == types.float32 else ir.DoubleType()
        self.llvm = ir.VectorType(scalar, lane_count(element.name))
        super().__init__(f"Vector({element})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


class Rows:
    """Emits the loads and stores of vectors, by their index from the address `data`."""

    def __init__(self, builder: Any, element: Any, data: Any) -> None:
        self._builder, self.llvm = builder, Vector(element).llvm
        self._data = builder.bitcast(data, self.llvm.as_pointer())

    @classmethod
    def of_array(cls, context: Any, builder: Any, kind: Any, array: Any) -> "Rows":
        if kind.layout != "C":
            raise TypeError("an array of lanes must be contiguous")
        return cls(builder, kind.dtype, context.make_array(kind)(context, builder, array).data)

    def load(self, index: Any) -> Any:
        return self._builder.load(self._builder.gep(self._data, [index]), align=4)

    def store(self, index: Any, vector: Any) -> None:
        self._builder.store(vector, self._builder.gep(self._data, [index]), align=4)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(lanes))


def spread(builder: Any, scalar: Any, vector: Any) -> Any:
    """`scalar` in every lane of the LLVM type `vector`."""
    first = builder.insert_element(vector(ir.Undefined), scalar, _INT(0))
    return shuffle(builder, first, first, [0] * vector.count)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Between two vectors, or a vector and a scalar that stands for all lanes."""

    @type_callable(operation)
    def infer(context: Any) -> Callable[..., Any]:
        def result(left: Any, right: Any) -> Vector | None:
            fits = isinstance(left, Vector) and (right == left or isinstance(right, types.Float))
            return left if fits else None

        return result

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Float)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector, other), (left, right) = signature.args, arguments
        if other != vector:
            right = spread(builder, context.cast(builder, right, other, vector.element), left.type)
        return getattr(builder, instruction)(left, right, flags=["fast"])


for _operation, _instruction in _INSTRUCTIONS.items():
    _define(_operation, _instruction)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """A vector of zeros, in the precision of `array`."""
    vector = Vector(array.dtype)
    return vector(array), lambda *_: vector.llvm(None)


@intrinsic
def load_row(typing: Any, array: Any, row: Any) -> Any:
    """array[row] of an array [row, lane]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return Rows.of_array(context, builder, array, arguments[0]).load(arguments[1])

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store_row(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        Rows.of_array(context, builder, array, arguments[0]).store(*arguments[1:])

    return types.void(array, types.intp, Vector(array.dtype)), emit


@intrinsic
def load(typing: Any, array: Any, point: Any) -> Any:
    """The two vectors array[point] of an array [point, 2, lane]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = Rows.of_array(context, builder, array, arguments[0])
        parts = [rows.load(index) for index in _halves(builder, arguments[1])]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Vector(array.dtype), 2)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, point: Any, real: Any, imaginary: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = Rows.of_array(context, builder, array, arguments[0])
        for index, vector in zip(_halves(builder, arguments[1]), arguments[2:], strict=True):
            rows.store(index, vector)

    vector = Vector(array.dtype)
    return types.void(array, types.intp, vector, vector), emit


def _halves(builder: Any, point: Any) -> tuple[Any, Any]:
    first = builder.add(point, point)
    return first, builder.add(first, point.type(1))


@intrinsic
def totals(typing: Any, first: Any, second: Any) -> Any:
    """The sums over the lanes of two vectors, which share their shuffles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, (left, right) = first.llvm.count, arguments
        even = [lane + offset for lane in range(0, count, 2) for offset in (0, count)]
        halves = [shuffle(builder, left, right, [x + odd for x in even]) for odd in (0, 1)]
        sums = builder.fadd(*halves)  # they alternate between the two vectors
        while (count := count // 2) > 1:
            halves = [shuffle(builder, sums, sums, [*range(x, x + count)]) for x in (0, count)]
            sums = builder.fadd(*halves)
        parts = [builder.extract_element(sums, _INT(lane)) for lane in (0, 1)]
        return cgutils.pack_array(builder, parts)

    return types.UniTuple(first.element, 2)(first, first), emit
