"""How the loops over lanes are compiled, and cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

from brpa_mpi.lanes.vectors import VECTOR_BYTES

# Nothing here allocates. With its runtime, numba would count references in the innermost loops.
OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False}
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]

inner = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)  # for compiled callers


def cached(function: Callable[..., Any], compiler: Callable[..., Any] = njit) -> Any:
    """Compile `function` on first use, and keep it on disk with the `inner` ones that it calls."""
    # numba watches the function's own file alone, so its cache would outlive a change here.
    function.__qualname__ += f"_{VECTOR_BYTES}_{_DIGEST}"
    try:
        return compiler(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return compiler(**OPTIONS)(function)
