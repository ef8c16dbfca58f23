"""The scaling plot and the projection to many ranks, from what benchmark.py has recorded.

Run `benchmark.py auto largest` first.
"""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tools.benchmarks.measure import RECORD

SITES, RANKS_PER_NODE = 4000, 32
BANDWIDTH = 10e9  # bytes a second between nodes
# Ranks that a step can keep busy, from its number of work items.
MOST_RANKS = {
    "exchange": SITES / 16 * (SITES / 1024 + 0.5),
    "screening": SITES / 16,
    "pair sums": SITES / 32,
    "direct sigma": SITES / 32,
}


def projection(run: dict, ranks: np.ndarray) -> dict[str, np.ndarray]:
    """Seconds by part. Work grows as N^3 and traffic as N^2; the grids stay as measured."""
    growth = SITES / run["size"]
    computing = sum(run["rank_seconds"])
    on_rank_0 = sum(run["timings"][step] for step in ("reference", "orbitals"))
    split = sum(run["timings"][step] for step in MOST_RANKS)
    parts = {"exchange": np.zeros(len(ranks)), "other split steps": np.zeros(len(ranks))}
    for step, most in MOST_RANKS.items():
        seconds = (computing - on_rank_0) * run["timings"][step] / split * growth**3
        parts[step if step in parts else "other split steps"] += seconds / np.minimum(ranks, most)
    parts["on rank 0"] = np.full(len(ranks), on_rank_0 * growth**3)
    # An allreduce moves each byte twice.
    traffic = 2 * max(run["rank_bytes"]) * growth**2 / BANDWIDTH
    parts["between nodes"] = traffic * (ranks > RANKS_PER_NODE)
    return parts


def draw_sizes(axes, runs: list[dict]) -> None:
    for name, marker in (("quintic", "^"), ("quartic", "s"), ("cubic", "o")):
        points = {
            run["size"]: run["seconds"]
            for run in runs
            if (run["method"], run["settings"].get("algorithm"), run["ranks"])
            == ("rpa+sosex", name, 1)
        }
        axes.loglog(*zip(*sorted(points.items()), strict=True), f"{marker}-", label=name)
    size, seconds = max(points.items())
    axes.loglog([size / 8, size], [seconds / 512 / 3, seconds / 3], "k:", label="$N^3$")
    axes.set(xlabel="sites", ylabel="seconds", title="RPA+SOSEX on hydrogen rings, one core")
    axes.legend()


def main() -> None:
    runs = [
        run
        for line in RECORD.read_text().splitlines()
        if (run := json.loads(line))["task"] == "run"
    ]
    largest = max(
        (run for run in runs if run["method"] == "brpa" and run["ranks"] > 1),
        key=lambda run: run["size"],
    )
    ranks = 2 ** np.arange(11)
    parts = projection(largest, ranks)
    total = sum(parts.values())

    figure = Figure(figsize=(11, 4.3), layout="constrained")
    sizes, projected = figure.subplots(1, 2)
    draw_sizes(sizes, runs)
    for name, seconds in parts.items():
        projected.loglog(ranks[seconds > 0], seconds[seconds > 0] / 60, "--", label=name)
    projected.loglog(ranks, total / 60, "ko-", label="total")
    projected.set(xlabel="ranks", ylabel="minutes", title=f"Projection: BRPA on {SITES:,} sites")
    projected.legend()
    figure.savefig(Path(__file__).parents[2] / "docs/figures/scaling.png", dpi=110)

    print(f"from H{largest['size']}: {largest['rank_seconds']} s, {largest['rank_bytes']} bytes")
    print(f"| Ranks | Minutes | Efficiency | {' | '.join(parts)} |\n" + "|---" * 7 + "|")
    for index in (0, 4, 6, 8, 10):
        shares = " | ".join(f"{seconds[index] / total[index]:.0%}" for seconds in parts.values())
        efficiency = total[0] / (total[index] * ranks[index])
        print(f"| {ranks[index]:,} | {total[index] / 60:.0f} | {efficiency:.0%} | {shares} |")


if __name__ == "__main__":
    main()
