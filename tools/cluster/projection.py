"""Parallel efficiency from the runs of trace.py, and its projection to a cluster.

The critical path of each step is fitted as a N^3 / P + b N^2 / P + c N^2 + d, for N sites on P
ranks, with no negative coefficient. Factorisations take the form of the ScaLAPACK Users' Guide,
a N^3 / P + b N^2 / sqrt(P) + c N. Diagonalisations follow the model in parallel/linalg.py, times
one fitted factor. Runs that are not in FITTED check the fit.
"""

import json
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import nnls

from brpa_mpi.parallel.linalg import diagonalisation_flops
from brpa_mpi.parallel.placement import LARGE_SIZE
from tools.cluster.trace import TRACES

FITTED = {(1050, 1), (1050, 4), (1050, 16), (1050, 64), (510, 1), (510, 4), (510, 32)}
SITES, RANKS_PER_NODE = 10_002, 32
LATENCY, BANDWIDTH = 2e-6, 12.5e9  # seconds, and bytes a second into a node: 100 Gbit/s
START_UP = ("start", "loading the compiled loop")


def critical(run: dict, start_up: bool = True) -> float:
    return sum(
        x["critical"] for name, x in run["steps"].items() if start_up or name not in START_UP
    )


def terms(step: str, sites: int, ranks: int) -> np.ndarray:
    if step == "diagonalisations":
        return np.array([diagonalisation_flops(sites, ranks, 1, scalapack=True)])
    if step == "factorisations":
        return np.array([sites**3 / ranks, sites**2 / math.sqrt(ranks), sites])
    return np.array([sites**3 / ranks, sites**2 / ranks, sites**2, 1.0])


class Model:
    def __init__(self, runs: list[dict]) -> None:
        by_size = sorted(runs, key=lambda run: (run["sites"], run["ranks"]))
        self._narrower, self._widest = by_size[-2:]
        self._coefficients = {}
        for step in self._widest["steps"]:
            # Small matrices take another route through LAPACK.
            lapack = step in ("diagonalisations", "factorisations")
            used = [
                x for x in runs if step in x["steps"] and (x["sites"] >= LARGE_SIZE or not lapack)
            ]
            design = np.array([terms(step, run["sites"], run["ranks"]) for run in used])
            design /= np.array([[run["steps"][step]["critical"]] for run in used])
            scale = np.linalg.norm(design, axis=0)
            self._coefficients[step] = nnls(design / scale, np.ones(len(used)))[0] / scale

    def computing(self, sites: int, ranks: int) -> dict[str, float]:
        """Seconds by step."""
        return {step: terms(step, sites, ranks) @ x for step, x in self._coefficients.items()}

    def network(self, sites: int, ranks: int) -> float:
        """Seconds, if no message overlaps with work.

        Bytes grow as N^2. In each step, a rank's own fall with the power of P that they show
        between the two widest runs. Each collective is charged a message to every rank.
        """
        if ranks <= RANKS_PER_NODE:
            return 0.0
        run = self._widest
        into_node, collectives = (
            sum(step[key] for step in run["steps"].values())
            for key in ("node bytes", "collectives")
        )
        widenings = math.log(ranks / run["ranks"], run["ranks"] / self._narrower["ranks"])
        for name, step in run["steps"].items():
            if name not in START_UP:  # which sends shared arrays alone
                fall = step["bytes"] / self._narrower["steps"][name]["bytes"]
                into_node += RANKS_PER_NODE * step["bytes"] * fall**widenings
        return into_node * (sites / run["sites"]) ** 2 / BANDWIDTH + collectives * ranks * LATENCY

    def seconds(self, sites: int, ranks: int) -> float:
        return sum(self.computing(sites, ranks).values()) + self.network(sites, ranks)

    def efficiency(self, sites: int, ranks: int) -> float:
        return self.seconds(sites, 1) / (ranks * self.seconds(sites, ranks))


def table(header: str, rows: list[str]) -> None:
    print(f"\n| {header} |\n" + "|---" * (header.count("|") + 1) + "|")
    print(*(f"| {row} |" for row in rows), sep="\n")


def efficiency(runs: dict, sites: int, ranks: int, start_up: bool = True) -> float:
    """NaN without a run on one rank."""
    if (sites, 1) not in runs:
        return math.nan
    return critical(runs[sites, 1], start_up) / (ranks * critical(runs[sites, ranks], start_up))


def draw(runs: dict, model: Model) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, counts = figure.subplots(), 2 ** np.arange(11)
    counted = sorted(ranks for sites, ranks in runs if sites == 1050)
    found = [100 * efficiency(runs, 1050, ranks) for ranks in counted]
    axes.semilogx(counted, found, "o-", label="1,050 sites, counted")
    for sites in (4002, SITES):
        projected = [100 * model.efficiency(sites, ranks) for ranks in counts]
        axes.semilogx(counts, projected, "--", label=f"{sites:,} sites, projected")
    axes.set(xlabel="ranks", ylabel="parallel efficiency, %", ylim=(0, 105))
    axes.set_xticks(counts[::2], [f"{x:,}" for x in counts[::2]])
    axes.legend()
    figure.savefig(Path(__file__).parents[2] / "docs/figures/efficiency.png", dpi=110)


def main() -> None:
    runs = {(x["sites"], x["ranks"]): x for x in map(json.loads, TRACES.read_text().splitlines())}
    model = Model([run for key, run in runs.items() if key in FITTED])
    table(
        "Sites | Ranks | Critical path, s | Model, s | Fitted | Efficiency | Without start-up | GB",
        [
            f"{n} | {p} | {critical(run):.2f} | {sum(model.computing(n, p).values()):.2f} | "
            f"{(n, p) in FITTED} | {efficiency(runs, n, p):.0%} | "
            f"{efficiency(runs, n, p, start_up=False):.0%} | {run['memory'] / 1e9:.2f}"
            for (n, p), run in sorted(runs.items())
        ],
    )
    rows = []
    for ranks in (1, 64, 256, 1024):
        seconds = model.computing(SITES, ranks) | {"network": model.network(SITES, ranks)}
        shares = " | ".join(f"{x / sum(seconds.values()):.0%}" for x in seconds.values())
        minutes = sum(seconds.values()) / 60
        rows.append(f"{ranks} | {minutes:.1f} | {model.efficiency(SITES, ranks):.0%} | {shares}")
    table(f"Ranks for {SITES} sites | Minutes | Efficiency | {' | '.join(seconds)}", rows)
    draw(runs, model)


if __name__ == "__main__":
    main()
