"""Pictures of results and scans. They need no display."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brpa_mpi.arrays import Array
from brpa_mpi.cli.band_figure import draw_bands
from brpa_mpi.errors import InputError
from brpa_mpi.store.record import Record
from brpa_mpi.units import ANGSTROM, KCAL_PER_MOL

_LEVELS_SHOWN = 12  # on each side of the gap


def result_figure(record: Record, kind: str | None) -> Figure:
    """One panel, or all that the record allows."""
    on_sites = record.result is not None and bool({"v", "v_rows"} & set(record.inputs))
    unavailable = {
        "convergence": None if len(record.history) > 1 else "the run took fewer than two cycles",
        "levels": None if record.result else "the run is not finished",
        "charge": None if on_sites else "site densities need a finished grid model",
        "spin": None if on_sites else "site densities need a finished grid model",
    }
    kinds = [kind] if kind else [name for name, reason in unavailable.items() if not reason]
    if not kind and record.result and not record.result.unrestricted and "spin" in kinds:
        kinds.remove("spin")
    if reason := unavailable[kinds[0] if kinds else "levels"]:
        raise InputError(f"nothing to draw: {reason}")
    rows, columns = (2, 2) if len(kinds) == 4 else (1, len(kinds))
    figure = Figure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
    for axes, name in zip(figure.subplots(rows, columns, squeeze=False).flat, kinds, strict=True):
        if name == "convergence":
            _convergence(axes, record)
        elif name == "levels":
            (draw_bands if "cell" in record.inputs else _levels)(axes, record)
        else:
            _density(axes, record, name)
    return figure


def _convergence(axes: Any, record: Record) -> None:
    steps = np.arange(1, len(record.history) + 1)
    stages = np.array([cycle.stage for cycle in record.history])
    electrons = max(sum(record.inputs["nelec"]), 1)
    residual = np.array([cycle.residual for cycle in record.history])
    change = np.abs([cycle.change / electrons for cycle in record.history])
    for stage, label, colour in (
        ("hf", "HF", "0.5"),
        ("correlated", record.settings["method"], "C0"),
    ):
        for values, style, name in ((residual, "o-", "residual"), (change, "s--", "energy change")):
            shown = (stages == stage) & (values > 0)
            if shown.any():
                axes.plot(
                    steps[shown], values[shown], style, c=colour, ms=4, label=f"{label} {name}"
                )
    axes.axhline(record.settings["tol"], color="C3", lw=1, label="tol")
    axes.set(yscale="log", xlabel="cycle", ylabel="energy per electron", title="SCF convergence")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")


def _levels(axes: Any, record: Record) -> None:
    result = record.result
    assert result is not None
    reference = record.settings.get("reference", "hf").upper()
    ticks: dict[float, str] = {}
    for spin in range(1 + result.unrestricted):
        count, left = result.nelec[spin], 2.6 * spin
        near = range(
            max(count - _LEVELS_SHOWN, 0), min(count + _LEVELS_SHOWN, result.mo_energy.shape[1])
        )
        for p in near:
            before, after = result.hf_mo_energy[spin, p], result.mo_energy[spin, p]
            colour = "C0" if p < count else "C1"
            axes.hlines([before, after], [left - 0.3, left + 0.9], [left + 0.3, left + 1.5], colour)
            axes.plot([left + 0.3, left + 0.9], [before, after], ":", color=colour, lw=0.8)
        suffix = ("\nup", "\ndown")[spin] if result.unrestricted else ""
        ticks |= {left: reference + suffix, left + 1.2: result.method + suffix}
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(ylabel="orbital energy", title="Levels near the gap (blue: occupied)")


def _density(axes: Any, record: Record, kind: str) -> None:
    """Site populations of the final determinant."""
    result = record.result
    assert result is not None
    up, down = (
        np.vecdot(c[..., :n], c[..., :n]).real.reshape(-1, c.shape[-1]).mean(axis=0)  # over k
        for c, n in zip(result.mo_coeff, result.nelec, strict=True)
    )
    values, label = (1 - up - down, "1 - n") if kind == "charge" else (up - down, "n up - n down")
    axes.set_title(f"{kind.capitalize()} density")
    points = _projected(record.inputs["positions"]) if "positions" in record.inputs else None
    if points is None or np.ptp(points[:, 1]) < 1e-6 * np.ptp(points[:, 0]):
        axes.bar(np.arange(len(values)), values.round(9), color=np.where(values > 0, "C3", "C0"))
        axes.set(xlabel="site", ylabel=label)
        return
    from scipy.spatial import KDTree

    tree = KDTree(record.inputs["positions"])
    bonds = tree.query_pairs(1.25 * tree.query(tree.data, 2)[0][:, 1].min(), output_type="ndarray")
    axes.add_collection(
        LineCollection(list(points[bonds, :2]), colors="0.7", linewidths=1, zorder=1)
    )
    limit, order = max(np.abs(values).max(), 1e-3), np.argsort(points[:, 2])
    style = {
        "cmap": "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
        "edgecolors": "0.3",
        "linewidths": 0.5,
    }
    size = min(160, 7000 / len(values))
    dots = axes.scatter(*points[order, :2].T, c=values[order], s=size, zorder=2, **style)
    axes.figure.colorbar(dots, ax=axes, label=label)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="angstrom", ylabel="angstrom")


def _projected(positions: Array) -> Array:
    """In angstrom, with the view along the third axis: flat structures face on, others askew."""
    centred = (positions - positions.mean(axis=0)) / ANGSTROM
    if np.ptp(centred[:, 2]) < 1e-6 < np.ptp(centred[:, :2], axis=0).min():
        return centred
    spreads, directions = np.linalg.eigh(centred.T @ centred)
    if spreads[0] < 0.01 * spreads[2]:
        return centred @ directions[:, ::-1]
    return centred @ np.linalg.qr(np.array([[1, 0.4, 0], [0, 0.3, 1], [0, 1, 0]]).T)[0]


def scan_figure(column: str, method: str, table: dict[str, Array]) -> Figure:
    panels = 3 + ("e_interaction" in table)
    figure = Figure(figsize=(4.3 * panels, 4), layout="constrained")
    total, correlation, gap, *interaction = figure.subplots(1, panels)
    order = np.argsort(table[column])
    curves = [
        (total, "e_hf", "HF", "o--"),
        (total, "e_tot", method, "o-"),
        (correlation, "e_corr", "correlation", "o-"),
        (correlation, "e_direct", "direct", "s:"),
        (correlation, "e_exchange", "exchange", "^:"),
        (gap, "gap", method, "o-"),
    ]
    for axes, name, label, style in curves:
        axes.plot(table[column][order], table[name][order], style, ms=4, label=label)
    for axes, label in ((total, "total energy"), (correlation, "energy"), (gap, "orbital gap")):
        axes.set(xlabel=column, ylabel=label)
        axes.legend()
    for axes in interaction:
        axes.plot(table[column][order], table["e_interaction"][order] / KCAL_PER_MOL, "o-", ms=4)
        axes.set(xlabel=column, ylabel="interaction energy, kcal/mol")
    return figure
