"""The log of a calculation."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from brpa_mpi.parallel.launcher import library_version
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.result import Cycle, Result, energies
from brpa_mpi.scf.setup import Setup
from brpa_mpi.units import KCAL_PER_MOL
from brpa_mpi.version import __version__


def opening(
    setup: Setup, runtime: Runtime, settings: Mapping[str, Any], notes: Sequence[str]
) -> None:
    log, team, hamiltonian = runtime.log, runtime.team, setup.hamiltonian
    mpi = library_version() or "no MPI library"
    log.info(
        "brpa-mpi %s: %d ranks x %d threads (%s)", __version__, team.size, runtime.threads, mpi
    )
    log.info("hamiltonian   %s", hamiltonian.describe())
    spins = "unrestricted" if setup.spins == 2 else "restricted"
    log.info("electrons     %d up, %d down; %s", *hamiltonian.nelec, spins)
    for note in notes:
        log.info("%s", note)
    log.info("settings      %s", format_settings({**settings, **asdict(setup.options)}))


def format_settings(settings: Mapping[str, Any]) -> str:
    """Those that are set, in atomic units."""
    shown = {k: f"{v:.10g}" if isinstance(v, float) else v for k, v in settings.items()}
    return ", ".join(f"{k} = {v}" for k, v in shown.items() if v is not None)


def table_header(log: logging.Logger, resumed: int) -> None:
    if resumed:
        log.info("resuming after %d correlated cycles", resumed)
    log.info("\n%s", TABLE_HEADER)


TABLE_HEADER = "stage      cycle            energy     change   residual        gap   seconds"


def format_cycle(history: Sequence[Cycle]) -> str:
    """The table's line for the last cycle of `history`."""
    cycle = history[-1]
    number = sum(earlier.stage == cycle.stage for earlier in history)
    change, residual = ("" if math.isnan(x) else f"{x:.2e}" for x in (cycle.change, cycle.residual))
    return (
        f"{cycle.stage:<10} {number:5d} {cycle.energy:17.10f} {change:>10} {residual:>10} "
        f"{cycle.gap:10.6f} {cycle.seconds:9.2f}"
    )


def table_row(log: logging.Logger, history: Sequence[Cycle]) -> None:
    log.info("%s", format_cycle(history))


def grids(log: logging.Logger, sizes: dict[str, int], previous: dict[str, int]) -> None:
    if sizes != previous:
        log.info("    grids: %s", ", ".join(f"{count} {name}" for name, count in sizes.items()))


def energy_lines(result: Result) -> str:
    """The total energy and its parts, and those of an interaction."""
    found = energies(result)
    shown = [name for name, x in found.items() if not math.isnan(x) and (x or name != "e_singles")]
    lines = [f"{name:<15} {found[name]:17.10f}" for name in shown]
    if interaction := result.interaction:
        lines.append(f"\n{'interaction':<15} {'hartree':>17} {'kcal/mol':>12}")
        for name in shown:
            label, x = "e_interaction" if name == "e_tot" else f"  {name[2:]}", interaction[name]
            lines.append(f"{label:<15} {x:17.10f} {x / KCAL_PER_MOL:12.4f}")
    return "\n".join(lines)


def parts_table(parts: Mapping[str, Mapping[str, float]]) -> str:
    """The energies of each calculation of a job with fragments or two bases."""
    singles = ["e_singles"] * any(part["e_singles"] for part in parts.values())
    names = ["e_hf", *singles, "e_corr", "e_tot"]
    lines = [f"{'part':<15}" + "".join(f"{name:>18}" for name in names)]
    lines += [f"{key:<15}" + "".join(f"{x[n]:18.10f}" for n in names) for key, x in parts.items()]
    return "\n".join(lines)


def summary(result: Result) -> str:
    """Energies and timings, as the log and `brpa show` print them."""
    lines = [f"{result.method} converged, to {result.tol:g} per electron ({result.algorithm})"]
    lines += [parts_table(result.parts), ""] if result.parts else []
    lines += [energy_lines(result), f"{'gap':<12} {result.gap:20.10f}"]
    if result.unrestricted and not math.isnan(result.spin_squared):
        spin = abs(result.nelec[0] - result.nelec[1]) / 2
        excess = result.spin_squared - spin * (spin + 1)
        lines.append(
            f"{'<S^2>':<12} {result.spin_squared:20.10f}   spin contamination {excess:.6f}"
        )
    if result.e_direct_acfd is not None:
        difference = result.e_direct_acfd - result.e_direct
        lines.append(
            f"{'verify':<12} {result.e_direct_acfd:20.10f}   "
            f"e_direct by the ACFD integral; difference {difference:.1e}"
        )
    steps = ", ".join(f"{step} {seconds:.2f}" for step, seconds in result.timings.items())
    lines.append(f"\n{result.seconds:.2f} seconds on {result.ranks} ranks: {steps}")
    if result.ranks > 1:
        lines.append(
            f"a rank computed for {min(result.rank_seconds):.2f} to {max(result.rank_seconds):.2f} "
            f"seconds, and communicated up to {max(result.rank_bytes) / 1e6:.1f} MB"
        )
    return "\n".join(lines)
