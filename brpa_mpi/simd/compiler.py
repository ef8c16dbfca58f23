"""How the loops over lanes are compiled, and cached on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from numba import njit

from brpa_mpi.simd.vectors import FEATURES

# Nothing here allocates. With its runtime, numba would count references in the innermost loops.
OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False}

inner = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)  # for compiled callers


@functools.cache
def _digest(own_file: str) -> str:
    sources = [Path(own_file), *sorted(Path(__file__).parent.glob("*.py"))]
    content = FEATURES.encode() + b"".join(path.read_bytes() for path in sources)
    return hashlib.sha256(content).hexdigest()[:12]


def cached(function: Callable[..., Any], variant: str, compiler: Callable[..., Any] = njit) -> Any:
    """Compile `function` on first use, and keep it on disk with the `inner` ones that it calls.

    numba watches the function's own file alone, and numbers its variants without a lock, so ranks
    or jobs could load each other's. Here the file's name says all that the code depends on.
    """
    code = function.__code__
    copy = FunctionType(code, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = f"{function.__name__}_{variant}_{_digest(code.co_filename)}"
    try:
        return compiler(cache=True, **OPTIONS)(copy)
    except RuntimeError:  # no folder is writable
        return compiler(**OPTIONS)(copy)


def cached_by_operator(function: Callable[..., Any]) -> Callable[..., Any]:
    """`cached`, for each kind and precision of the operator that is the first argument."""
    variant = functools.cache(lambda kind, dtype: cached(function, f"{kind}_{dtype}"))

    @functools.wraps(function)
    def call(operator: Any, *arrays: Any) -> Any:
        return variant(type(operator).__name__, operator.result.dtype)(operator, *arrays)

    return call
