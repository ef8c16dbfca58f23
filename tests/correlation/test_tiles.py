"""How the cubic exchange divides the pairs of sites among ranks."""

import numpy as np
import pytest

from brpa_mpi.correlation.exchange.tiles import TILINGS, region, tiles


@pytest.mark.parametrize("tiling", TILINGS.values())
@pytest.mark.parametrize("size", [1, 15, 64, 65, 531])
def test_tiles_cover_each_pair_once(tiling, size):
    count = np.zeros((size, size), int)
    for tile in tiling(size):
        count[tile] += 1
    assert (count[np.triu_indices(size)] == 1).all()


@pytest.mark.parametrize(("size", "ranks"), [(100, 3), (1050, 64), (2000, 128), (20, 7)])
def test_regions_divide_the_tiles(size, ranks):
    items = tiles(size)
    weights = np.array([tile.pairs for tile in items])
    shares = [region(items, weights, rank, ranks) for rank in range(ranks)]
    assert sorted(np.concatenate(shares)) == list(range(len(items)))
    assert max(weights[x].sum() for x in shares) < weights.sum() / ranks + 2 * weights.max()


def test_a_rank_of_1024_needs_few_of_10002_sites():
    items = tiles(10_002)
    weights = np.array([tile.pairs for tile in items])
    for rank in (0, 333, 1023):
        mine, needed = region(items, weights, rank, 1024), np.zeros(10_002, bool)
        for item in mine:
            needed[items[item].rows] = needed[items[item].columns] = True
        assert needed.sum() < 700
        assert weights[mine].sum() == pytest.approx(weights.sum() / 1024, rel=0.03)
