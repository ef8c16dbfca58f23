"""Draw the time of each algorithm against the size, once `benchmark.py auto` has recorded it."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from tools.benchmarks.measure import RECORD


def main() -> None:
    runs = [json.loads(line) for line in RECORD.read_text().splitlines()]
    runs = [run for run in runs if (run.get("method"), run.get("ranks")) == ("rpa+sosex", 1)]
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, marker in (("quintic", "^"), ("quartic", "s"), ("cubic", "o")):
        chosen = (run for run in runs if run["settings"].get("algorithm") == name)
        points = {run["size"]: run["seconds"] for run in chosen}
        axes.loglog(*zip(*sorted(points.items()), strict=True), f"{marker}-", label=name)
    size, seconds = max(points.items())
    axes.loglog([size / 8, size], [seconds / 512 / 3, seconds / 3], "k:", label="$N^3$")
    axes.set(xlabel="sites", ylabel="seconds", title="RPA+SOSEX on hydrogen rings, one core")
    axes.legend()
    figure.savefig(Path(__file__).parents[2] / "docs/figures/scaling.png", dpi=110)


if __name__ == "__main__":
    main()
