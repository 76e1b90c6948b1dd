"""Among many sensors, trying pairs and cheap triples first changes no choice."""

import numpy as np
import pytest

from benchmarks.selection import highs
from smc import knapsack


@pytest.mark.parametrize("tied", [False, True])
def test_a_small_set_is_taken_only_if_it_is_the_optimum_and_the_searchs_own_choice(tied):
    rng, taken = np.random.default_rng(0), []
    for _ in range(60):
        count = int(rng.integers(13, 45))
        costs = rng.integers(2, 4, count).astype(float) if tied else rng.uniform(1, 3, count)
        values, demand = rng.uniform(0, 1, (3, count)), rng.uniform(-0.5, 2.2, 3)
        searched = knapsack._Search(costs, values, demand, knapsack.no_cuts).run()[0]
        assert knapsack.solve(costs, values, demand)[0].tolist() == searched.tolist()
        if few := knapsack._among_few(costs, values, demand, knapsack.no_cuts):
            taken.append(few[0].sum())
            assert costs @ few[0] == pytest.approx(costs @ highs(costs, values, demand))
    assert 0 < len(taken) < 60
    assert tied or {1, 2, 3} <= set(taken)
