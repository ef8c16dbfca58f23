"""Draw the paper's Figs. 1 and 2, and print its claims beside our values. About 6 minutes."""

import argparse
from pathlib import Path

import paper_claims
import paper_costs
import paper_h2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs/figures")
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    paper_h2.figure().savefig(folder / "paper_figure_1.png", dpi=110)
    costs = paper_costs.measurements()
    paper_costs.figure(costs).savefig(folder / "paper_figure_2.png", dpi=110)
    print("| Claim | Paper | Here |\n|---|---|---|")
    for claim in (*paper_h2.claims(), *paper_claims.claims(), *paper_costs.claims(costs)):
        print("| {} | {} | {} |".format(*claim))


if __name__ == "__main__":
    main()
