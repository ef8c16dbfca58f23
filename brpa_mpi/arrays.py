"""The array type, and the check that every array from a user goes through."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brpa_mpi.errors import InputError

Array: TypeAlias = NDArray[Any]

# Asymmetry up to this, relative to the largest element, is rounding and is averaged away.
_SYMMETRY_TOLERANCE = 1e-10


def real_array(name: str, value: ArrayLike) -> Array:
    """`value` as finite float64, or an InputError that names it."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array) and not array.imag.any():
            array = array.real
        if not np.iscomplexobj(array):
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if np.iscomplexobj(array):
        raise InputError(f"{name} is complex; only real values are supported")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} is not finite at index {where}")
    return array


def symmetric_matrix(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """A read-only, exactly symmetric copy of `value`, or an InputError that names it."""
    matrix = real_array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}")
    if size is not None and len(matrix) != size:
        raise InputError(f"{name} must be {size} x {size}, but its shape is {matrix.shape}")
    is_exact = np.array_equal(matrix, matrix.T)
    asymmetry = np.zeros(1) if is_exact else np.abs(matrix - matrix.T)
    if not is_exact and asymmetry.max() > _SYMMETRY_TOLERANCE * np.abs(matrix).max():
        x, y = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"{name} is not symmetric: {name}[{x}, {y}] = {matrix[x, y]:.12g} "
            f"but {name}[{y}, {x}] = {matrix[y, x]:.12g}"
        )
    matrix = matrix.copy() if is_exact else (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    return matrix


def adjoint(matrices: Array) -> Array:
    """Over the last two axes. Of real matrices it is a view."""
    return matrices.conj().mT


def blocks(length: int, width: int) -> list[slice]:
    """range(length) cut into consecutive slices of at most `width`."""
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def even_width(length: int, widest: int) -> int:
    """The width of an even number of nearly equal blocks, none wider than `widest`."""
    count = 2 * math.ceil(max(length, 1) / (2 * widest))
    return math.ceil(max(length, 1) / count)
