"""The shares of tol add up to at most one, and the manual lists them."""

from pathlib import Path

import pytest

from brpa_mpi import budget
from brpa_mpi.correlation.algorithms import BY_NAME

BUDGETS = {"one shot": budget.ONE_SHOT, "self-consistent": budget.SELF_CONSISTENT}
BUDGETS |= budget.ALGORITHMS
SOURCES = [x for x in vars(budget).values() if isinstance(x, budget.Source)]


@pytest.mark.parametrize("name", ["one shot", "self-consistent", *BY_NAME])
def test_shares_add_up_to_at_most_one(name):
    assert sum(source.share for source in BUDGETS[name]) <= 1 + 1e-12


def test_every_source_is_in_a_budget():
    assert {x.name for x in SOURCES} == {x.name for part in BUDGETS.values() for x in part}


def test_the_manual_gives_every_share():
    manual = (Path(__file__).parents[1] / "docs" / "accuracy.md").read_text()
    for source in SOURCES:
        assert f"| {source.name} | {source.share:g} | {source.slack:g} |" in manual
