"""Orbital pairs sorted into bands of transition energy.

Within a band, a few shapes fit all the smooth functions of w that the whole range needs many
for. Each shape saved is one GEMM less for every pair.
"""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.arrays import Array, even_width
from brpa_mpi.correlation.precision import UNIT_ROUNDOFF
from brpa_mpi.parallel.threads import serial_lapack

# Narrower bands need fewer shapes, but each band costs some passes over N x N matrices.
PAIRS_PER_BAND = 700
# A sum of squares loses its smallest terms, which lowers it by up to this many rounding units.
_BIAS = 2.0
_FEWEST_PAIRS = 100  # below which fewer shapes save no time, and their errors do not average


def bands(w: Array) -> list[Array]:
    """The indices into `w` of each band. Degenerate pairs, whose order is rounding, share one."""
    order = np.argsort(w, kind="stable")
    width = even_width(len(w), PAIRS_PER_BAND)
    edges = np.searchsorted(w[order], w[order[width::width]] * (1 - 1e-7))
    return [band for band in np.split(order, edges) if len(band)]


@dataclass(frozen=True)
class BandFit:
    """values[f, pair] ~ coefficients @ shapes. The first shape is positive."""

    coefficients: Array
    shapes: Array  # none larger than the first
    sizes: Array  # of each term, relative to the functions
    error: float


def is_weak(fit: BandFit, share: float, error: float) -> Array:
    """Which terms single precision keeps within half the `error`, in a band with this `share` of
    all pairs. Each band's sum rounds on its own, so their errors average."""
    rounding = (_BIAS + np.sqrt(fit.shapes.shape[1] * share)) * UNIT_ROUNDOFF
    return rounding * fit.sizes <= error / 2


def fit_band(values: Array, error: float, probes: Array | None = None) -> BandFit:
    """The fewest shapes for a relative `error` in the functions, or in their positive `probes`."""
    probes = np.eye(len(values)) if probes is None else probes
    exact = probes @ values
    scaled = exact / exact.mean(axis=1, keepdims=True)
    envelope = scaled.mean(axis=0)
    variation = scaled / envelope
    variation -= variation.mean(axis=1, keepdims=True)
    with serial_lapack():
        modes = np.linalg.svd(variation.T, full_matrices=False).U[:, : len(values)]
        # QR keeps the constant first, and the weakest modes orthogonal to it despite rounding.
        basis = np.linalg.qr(np.insert(modes, 0, 1.0, axis=1)).Q.T
        peaks = np.abs(basis).max(axis=1) * np.sign(basis[0, 0])
        coefficients = (values / envelope) @ basis.T * peaks
    shapes = basis / peaks[:, None] * envelope
    sizes, errors, left = [], [], np.ones(exact.shape)
    for weights, shape in zip((probes @ coefficients).T, shapes, strict=True):
        term = np.outer(weights, shape) / exact
        left -= term
        sizes.append(np.abs(term).max())
        errors.append(np.abs(left).max())
        if errors[-1] <= error and len(shape) >= _FEWEST_PAIRS:
            break
    count = len(sizes)
    return BandFit(coefficients[:, :count], shapes[:count], np.array(sizes), float(errors[-1]))
