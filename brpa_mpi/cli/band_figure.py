"""The bands of a periodic result: those of the reference, and those of the method."""

from itertools import pairwise, product
from typing import Any

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.store.record import Record

_BANDS_SHOWN = 6  # on each side of the gap
_FEWEST_ON_PATH = 4  # points that make a path worth drawing


def draw_bands(axes: Any, record: Record) -> None:
    result, cell = record.result, record.inputs["cell"]
    assert result is not None
    reference = record.settings.get("reference", "hf").upper()
    series = [(reference, result.hf_mo_energy, {"marker": "o", "mfc": "none", "color": "0.4"})]
    if result.self_energy is not None:
        series.append((result.method, result.mo_energy, {"marker": ".", "color": "C3"}))
    axes.set(ylabel="orbital energy", xlabel="|k|, 1/bohr", title="Bands on the mesh")
    if result.kpoints is None:  # the electron gas, whose orbitals are its plane waves
        lengths = np.linalg.norm(record.inputs["waves"], axis=1) * 2 * np.pi / cell[0, 0]
        places = [lengths, lengths[np.abs(result.mo_coeff[0]).argmax(axis=0)]]
        for (label, levels, style), x in zip(series, places, strict=False):
            axes.plot(x, levels[0], ls="", label=label, **style)
    else:
        x, points = _along_path(axes, result.kpoints, cell)
        for (label, levels, style), spin in product(series, range(1 + result.unrestricted)):
            count = result.nelec[spin]
            bands = levels[spin, points, max(count - _BANDS_SHOWN, 0) : count + _BANDS_SHOWN]
            axes.plot(
                x.repeat(bands.shape[1]),
                bands.ravel(),
                ls="",
                label=None if spin else label,
                **style,
            )
    axes.legend(fontsize="small")


def _along_path(axes: Any, kpoints: Array, cell: Array) -> tuple[Array, Array]:
    """The abscissas and the places of the mesh's points on ASE's path through the zone.

    A mesh that misses that path is drawn against each point's distance from Gamma.
    """
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    count = len(cell)
    path = Cell(np.pad(cell, ((0, 3 - count), (0, 0)))).bandpath(
        npoints=0, pbc=np.arange(3) < count
    )
    reciprocal = 2 * np.pi * np.linalg.pinv(cell).T
    images = (kpoints[:, None] + list(product((-2, -1, 0, 1), repeat=count))) @ reciprocal
    names = parse_path_string(path.path)[0]
    corners = [path.special_points[name][:count] @ reciprocal for name in names]
    ticks, x, points = [0.0], [], []
    for start, end in pairwise(corners):
        length = np.linalg.norm(end - start)
        along = (images - start) @ (end - start) / length
        off = np.linalg.norm(images - start - along[..., None] * (end - start) / length, axis=-1)
        on_line = (off < 1e-6) & (np.abs(along - length / 2) < length / 2 + 1e-6)
        x += list(ticks[-1] + along[on_line])
        points += list(np.nonzero(on_line)[0])
        ticks.append(ticks[-1] + float(length))
    if len(points) < _FEWEST_ON_PATH:
        return np.linalg.norm(images, axis=-1).min(axis=1), np.arange(len(kpoints))
    axes.set_xticks(ticks, [name.replace("G", "\N{GREEK CAPITAL LETTER GAMMA}") for name in names])
    axes.set(xlabel="", xlim=(-0.03 * ticks[-1], 1.03 * ticks[-1]))
    axes.grid(axis="x")
    return np.array(x), np.array(points)
