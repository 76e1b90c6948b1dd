"""The quick ways for the usual lab give what the general ones do."""

import numpy as np

from smc import Sensor, select, selectors


def covariance(rng):
    root = rng.normal(size=(4, 4))
    return root @ root.T + 0.01 * np.eye(4)


def test_trying_a_few_sensors_in_turn_chooses_as_the_knapsack_does(monkeypatch):
    rng, problems = np.random.default_rng(0), []
    for _ in range(300):
        sensors = [
            Sensor(f"s{n}", rng.normal(size=(2, 4)), rng.uniform(0.01, 1) * np.eye(2), rng.integers(3) / 10)
            for n in range(rng.integers(selectors._FEW + 1))
        ]
        problems.append((covariance(rng), sensors, rng.uniform(1, 9, 4)))

    def choices():
        return [(c.selected, c.verdict, c.optimal) for c in (select(*problem) for problem in problems)]

    in_turn = choices()
    monkeypatch.setattr(selectors, "_FEW", -1)
    assert in_turn == choices()
    assert {len(selected) for selected, _, _ in in_turn} == {0, 1, 2, 3}
