"""`smc.select` beside HiGHS, and each knapsack method on the OR-Library instances.

python -m benchmarks.selection [--problems N]
"""

import argparse
import ctypes
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks import DATA
from smc import Sensor, knapsack, select
from smc.checks import Array, Mask
from smc.levels import alpha

SPEED, POSE, POSITION = [3], [0, 1, 2], [0, 1]
TABLE_1 = [
    (SPEED, 1.01, [0.005]),
    (SPEED, 1.10, [0.0051]),
    (POSE, 5.01, [0.01, 0.01, 0.01]),
    (POSE, 5.10, [0.01, 0.01, 0.01]),
    (POSITION, 2.01, [0.01, 0.01]),
    (POSITION, 2.10, [0.01, 0.01]),
    (SPEED, 1.20, [0.005]),
    (POSITION, 3.10, [0.01, 0.011]),
    (POSITION, 4.01, [0.01, 0.01]),
    (POSITION, 4.10, [0.011, 0.01]),
]
TARGETS = {10: (25, 1.0), 100: (20, 1.01), 1000: (50, 1.03)}
"""For each number of sensors: how much faster than HiGHS, and the mean cost over the optimum."""
ALPHA = alpha(0.95, 4)


@dataclass
class Instance:
    """One call of `select`, and the same as the knapsack (13)."""

    covariance: Array
    sensors: list[Sensor]
    box: Array
    costs: Array
    values: Array
    demand: Array


def draw(count: int, rng: np.random.Generator) -> Instance:
    """A correlated prior, and demands of up to 900 an axis that the sensors together can meet."""
    kinds = [(SPEED, POSE, POSITION)[kind] for kind in rng.integers(3, size=count)]
    drawn = [(axes, rng.uniform(1, 5), list(1 / rng.uniform(50, 200, len(axes)))) for axes in kinds]
    rows = TABLE_1 if count == len(TABLE_1) else drawn
    sensors = [Sensor(f"rsu{j}", np.eye(4)[axes], np.diag(V), cost) for j, (axes, cost, V) in enumerate(rows)]
    costs = np.array([sensor.cost for sensor in sensors])
    values = np.array([sensor.information.diagonal() for sensor in sensors]).T
    root = rng.normal(size=(4, 8))
    information = 10 * root @ root.T
    while True:
        demand = rng.uniform(0, np.minimum(900, values.sum(axis=1)))
        box = np.sqrt(ALPHA / (information.diagonal() + demand))
        if np.all(ALPHA * np.linalg.inv(information + np.diag(values.sum(axis=1))).diagonal() <= box**2):
            return Instance(np.linalg.inv(information), sensors, box, costs, values, demand)


def highs(costs: Array, values: Array, demand: Array) -> Mask:
    result = milp(costs, constraints=LinearConstraint(values, demand), integrality=1, bounds=Bounds(0, 1))
    chosen: Mask = result.x > 0.5
    return chosen


def certified_optimum(instance: Instance) -> float:
    """The least cost that meets (12), by HiGHS and cutting planes."""
    information, values, demand = np.linalg.inv(instance.covariance), instance.values, instance.demand
    while True:
        chosen = highs(instance.costs, values, demand)
        P = np.linalg.inv(information + np.diag(instance.values @ chosen))
        failing = ALPHA * P.diagonal() > instance.box**2 * (1 + 1e-6)
        if not failing.any():
            return float(instance.costs @ chosen)
        z = (P / P.diagonal()[:, None])[failing]
        values = np.vstack([values, z**2 @ instance.values])
        demand = np.append(demand, ALPHA / instance.box[failing] ** 2 - (z @ information * z).sum(axis=1))


def seconds(call: Callable[[], object]) -> float:
    """The least CPU time of five calls."""
    times = []
    for _ in range(5):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


@contextmanager
def muted() -> Iterator[None]:
    """Keep out of the table what HiGHS prints, past Python, to standard output."""
    sys.stdout.flush()
    kept = os.dup(1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def rebuild(sensors: list[Sensor]) -> list[Sensor]:
    return [Sensor(sensor.name, sensor.C, sensor.V, sensor.cost) for sensor in sensors]


def against_highs(count: int, problems: int) -> str:
    rng = np.random.default_rng(count)
    rows = []
    for instance in (draw(count, rng) for _ in range(problems)):
        call = partial(select, instance.covariance, instance.sensors, instance.box)
        choice, optimum = call(), certified_optimum(instance)
        peer = seconds(partial(highs, instance.costs, instance.values, instance.demand))
        making = seconds(partial(rebuild, instance.sensors))
        rows.append((seconds(call), peer, making, choice.cost / optimum if optimum else 1.0, choice.optimal))
    ours, theirs, made, ratio, proven = np.mean(rows, axis=0)
    faster, dearer = TARGETS[count]
    return (
        f"| {count} | {1e3 * ours:.3f} | {1e3 * theirs:.1f} | {theirs / ours:.0f} × (≥ {faster}) "
        f"| {ratio:.4f} (≤ {dearer}) | {proven:.0%} | {1e3 * made:.2f} |"
    )


def or_library(path: Path) -> list[str]:
    methods: dict[str, Callable[[Array, Array, Array], Mask | list[int]]] = {
        "`paper`": knapsack.greedy_as_printed,
        "`greedy`": knapsack.greedy,
        "`exact`, `diagonal`, `certified`": lambda *problem: knapsack.solve(*problem)[0],
    }
    instances = [json.loads(line) for line in path.read_text().splitlines()]
    lines = []
    for name, method in methods.items():
        ratios = []
        for instance in instances:
            costs, values, demand = (
                np.array(instance[key], dtype=float) for key in ("cost", "value", "demand")
            )
            ratios.append(costs[method(costs, values, demand)].sum() / instance["optimal_cost"])
        optimal = sum(ratio < 1 + 1e-9 for ratio in ratios)
        lines.append(f"| {name} | {np.mean(ratios):.4f} | {max(ratios):.4f} | {optimal} of {len(ratios)} |")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--problems", type=int, default=30, help="random problems of each size")
    problems = parser.parse_args().problems
    if problems < 1:
        parser.error("--problems must be at least 1")
    print(
        "| Sensors | `select`, ms | HiGHS on (13), ms | Faster by | Cost over the optimum of (12) "
        "| Proven optimal | Making the `Sensor`s, ms |\n|---|---|---|---|---|---|---|"
    )
    for count in TARGETS:
        with muted():
            row = against_highs(count, problems)
        print(row, flush=True)
    path = DATA / "selection" / "or_library.jsonl"
    if not path.is_file():
        print(f"no OR-Library instances at {path}; set TESTBED_DATA", file=sys.stderr)
        return
    print("\n| Method of | Mean cost over the OR-Library optimum | Worst | Optimal |\n|---|---|---|---|")
    print("\n".join(or_library(path)))


if __name__ == "__main__":
    main()
