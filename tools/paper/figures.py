"""Draw the paper's Figs. 1 and 2, and print its claims beside our values. About 6 minutes."""

import argparse
from pathlib import Path

from tools.paper import claims, costs, h2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    h2.figure().savefig(folder / "paper_figure_1.png", dpi=110)
    measured = costs.measurements()
    costs.figure(measured).savefig(folder / "paper_figure_2.png", dpi=110)
    print("| Claim | Paper | Here |\n|---|---|---|")
    for claim in (*h2.claims(), *claims.claims(), *costs.claims(measured)):
        print("| {} | {} | {} |".format(*claim))


if __name__ == "__main__":
    main()
