import itertools
import json
import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.selection import TABLE_1, certified_optimum, draw, highs
from smc import Sensor, SmcError, knapsack, select
from smc.levels import alpha, certified_box
from smc.models import Bicycle, find_model
from smc.selection import SELECTORS
from tests.support import command

seeds = st.integers(0, 2**32)
few = settings(max_examples=40)
XY = np.eye(2)


def random_case(seed, count=None):
    """A prior of any size, sensors with mixed and correlated rows, and bounds from easy to impossible."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 6)

    def positive(n):
        root = rng.normal(size=(n, n + 2))
        return root @ root.T / (n + 2)

    sensors = []
    for j in range(rng.integers(8) if count is None else count):
        rows = rng.integers(1, size + 1)
        C = rng.normal(size=(rows, size)) if rng.random() < 0.3 else rng.permutation(np.eye(size))[:rows]
        sensors.append(Sensor(f"s{j}", C, positive(rows), rng.uniform(0.5, 5)))
    P = positive(size)
    loose, tight = certified_box(P), certified_box(posterior(P, sensors))
    return P, sensors, tight * (1.05 * loose / tight) ** rng.uniform(-0.1, 1.2, size)


def posterior(P, sensors):
    """By the gain form (5), which `select` does not use."""
    for sensor in sensors:
        C = np.array(sensor.C)
        P = P - P @ C.T @ np.linalg.inv(C @ P @ C.T + sensor.V) @ C @ P
    return P


def every_subset(sensors):
    return [subset for n in range(len(sensors) + 1) for subset in itertools.combinations(sensors, n)]


def meets_11(P, box):
    return np.all(np.linalg.inv(P).diagonal() >= alpha(0.95, len(P)) / box**2 * (1 - 1e-9))


def meets_12(P, box):
    return np.all(certified_box(P) <= box)


def test_exact_and_certified_match_brute_force_on_the_shared_cases(data):
    cases = [json.loads(line) for line in (data / "selection" / "cases.jsonl").read_text().splitlines()]
    assert len(cases) == 200
    for case, selector in itertools.product(cases, ["exact", "certified"]):
        sensors = [Sensor(**sensor) for sensor in case["sensors"]]
        choice = select(case["covariance"], sensors, case["bounds"], case["p"], selector)
        if case[f"{selector}_cost"] is not None:
            assert choice.cost == pytest.approx(case[f"{selector}_cost"])
            assert choice.optimal
        P = posterior(np.array(case["covariance"]), [s for s in sensors if s.name in choice.selected])
        met = np.all(certified_box(P, case["p"]) <= case["bounds"])
        assert choice.verdict == (
            "infeasible" if case["certified_cost"] is None else "met" if met else "unmet"
        )
        assert selector == "exact" or choice.verdict != "unmet"


@few
@given(seeds)
def test_proposition_1_and_theorem_1(seed):
    P, sensors, box = random_case(seed)
    posteriors = [posterior(P, subset) for subset in every_subset(sensors)]
    assert all(meets_11(each, box) for each in posteriors if meets_12(each, box))

    choice = select(P, sensors, box, selector="paper")
    if not meets_11(choice.covariance, box):  # part 1
        assert len(choice.selected) == len(sensors)
        assert not any(meets_12(each, box) for each in posteriors)
        assert choice.verdict == "infeasible"
    assert meets_11(choice.covariance, box) == meets_11(posteriors[-1], box)  # part 2

    scale = math.sqrt(alpha(0.95, len(P)))  # part 3: the ellipsoid reaches each face, and goes no further
    assert scale * np.linalg.norm(np.linalg.cholesky(choice.covariance), axis=1) == pytest.approx(
        choice.bounds
    )


def test_meeting_11_is_not_enough_when_the_axes_are_correlated():
    P, sensors = [[1, 0.99], [0.99, 1]], [Sensor("gps", XY, 0.01 * XY, 1.0)]
    assert select(P, sensors, [1, 1], selector="exact").verdict == "unmet"
    assert select(P, sensors, [1, 1]).verdict == "met"


@few
@given(seeds, st.sampled_from(list(SELECTORS)))
def test_every_selector_reports_what_its_choice_achieves(seed, selector):
    P, sensors, box = random_case(seed)
    choice = select(P, sensors, box, selector=selector)
    bought = [sensor for sensor in sensors if sensor.name in choice.selected]
    assert choice.covariance == pytest.approx(posterior(P, bought), abs=1e-9)
    assert choice.cost == pytest.approx(sum(sensor.cost for sensor in bought))
    assert (choice.verdict == "met") == bool(np.all(choice.bounds <= box))
    assert (choice.verdict == "infeasible") == (not meets_12(posterior(P, sensors), box))


def test_diagonal_is_sufficient():
    """Whenever its knapsack has a cover, which is when it claims an optimum."""
    covered = 0
    for seed in range(300):
        P, sensors, box = random_case(seed)
        needed = certified_box(P) > box
        choice = select(P, sensors, box, selector="diagonal")
        if choice.optimal and needed.any():
            covered += 1
            assert choice.verdict == "met"
            assert choice.cost >= select(P, sensors, box).cost - 1e-9
    assert covered >= 30


@few
@given(seeds, st.sampled_from(["exact", "certified", "diagonal"]))
def test_neither_order_nor_units_change_the_optimum(seed, selector):
    P, sensors, box = random_case(seed)
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-4, 4, len(P))
    converted = [Sensor(s.name, s.C / units, s.V, s.cost) for s in rng.permutation(sensors)]
    before = select(P, sensors, box, selector=selector)
    after = select(P * np.outer(units, units), converted, box * units, selector=selector)
    assert (sorted(after.selected), after.verdict) == (sorted(before.selected), before.verdict)


@few
@given(seeds, st.integers(13, 60))
def test_certified_finds_a_set_among_many_sensors_whenever_one_exists(seed, count):
    P, sensors, box = random_case(seed, count)
    choice = select(P, sensors, box)
    assert choice.verdict == ("met" if meets_12(posterior(P, sensors), box) else "infeasible")
    assert choice.selected == select(P, sensors, box).selected


def test_a_claim_of_optimality_among_many_sensors_is_true(monkeypatch):
    cases = [random_case(seed, 14) for seed in range(40)]
    choices = [select(*case) for case in cases]
    monkeypatch.setattr(knapsack, "ENUMERATED", 14)
    proven = [(case, choice) for case, choice in zip(cases, choices, strict=True) if choice.optimal]
    assert len(proven) >= 20
    assert all(choice.cost == pytest.approx(select(*case).cost) for case, choice in proven)


def test_a_hundred_sensors_cost_within_a_hundredth_of_the_optimum():
    instances = [draw(100, np.random.default_rng(seed)) for seed in range(5)]
    for selector, optimum in [
        ("certified", certified_optimum),
        ("exact", lambda each: each.costs @ highs(each.costs, each.values, each.demand)),
    ]:
        ratios = [
            select(i.covariance, i.sensors, i.box, selector=selector).cost / optimum(i) for i in instances
        ]
        assert 1 - 1e-9 <= min(ratios) <= np.mean(ratios) <= 1.01


def test_the_knapsack_methods_cover_the_or_library_instances(data):
    ratios = []
    for line in (data / "selection" / "or_library.jsonl").read_text().splitlines():
        instance = json.loads(line)
        costs, values, demand = (np.array(instance[key], dtype=float) for key in ("cost", "value", "demand"))
        (chosen, proven), greedy = (
            knapsack.solve(costs, values, demand),
            knapsack.greedy(costs, values, demand),
        )
        assert np.all(values @ chosen >= demand) and np.all(values @ greedy >= demand)
        ratios.append(costs @ chosen / instance["optimal_cost"])
        assert not proven or ratios[-1] == pytest.approx(1)
    assert len(ratios) == 55 and np.mean(ratios) <= 1.005


def test_on_table_1_certified_always_meets_the_level_for_less_than_paper_pays():
    sensors = [
        Sensor(f"rsu{j}", np.eye(4)[axes], np.diag(V), cost) for j, (axes, cost, V) in enumerate(TABLE_1)
    ]
    onboard = Sensor("onboard", np.eye(4), np.diag([3, 3, 0.5, 2]), 0)
    levels = {1: (0.5, 0.5, 0.15, 0.6), 2: (0.3, 0.3, 0.12, 0.3), 3: (0.15, 0.15, 0.10, 0.15)}

    def run(selector):
        P, choices = 0.05 * np.eye(4), []
        for step, level in enumerate([1] * 130 + [3] * 160 + [2] * 110):
            F = Bicycle(3).jacobian([0, 0, 0.01 * step, 10], [0.06, 0], 0.05)
            P = posterior(F @ P @ F.T + np.diag([0.0031, 0.0031, 0.0001, 0.0125]), [onboard])
            choices.append(select(P, sensors, levels[level], selector=selector))
            P = choices[-1].covariance
        return np.mean([c.cost for c in choices[10:]]), np.mean([c.verdict == "met" for c in choices[10:]])

    (our_cost, our_share), (paper_cost, paper_share) = run("certified"), run("paper")
    assert our_share == 1 and paper_share < 0.9 and our_cost < paper_cost


@pytest.mark.parametrize("count", [1, 30])
def test_only_paper_buys_when_nothing_is_needed(count):
    sensors = [Sensor(f"s{j}", XY, XY, 1.0) for j in range(count)]
    bought = {name: len(select(XY, sensors, [9, math.inf], selector=name).selected) for name in SELECTORS}
    assert bought == {
        "paper": 1,
        "greedy": 0,
        "exact": 0,
        "diagonal": 0,
        "certified": 0,
        "all": count,
        "none": 0,
    }


@pytest.mark.parametrize("selector", ["greedy", "exact", "diagonal", "certified"])
def test_an_impossible_level_is_approached_without_paying_for_next_to_nothing(selector):
    sensors = [
        Sensor("good", [[1, 0]], [[0.01]], 1.0),
        Sensor("feeble", [[1, 0]], [[50]], 1.0),
        Sensor("needless", [[0, 1]], [[0.01]], 1.0),
    ]
    choice = select(XY, sensors, [0.01, 5], selector=selector)
    assert (choice.selected, choice.verdict, choice.optimal) == (["good"], "infeasible", False)
    assert len(select(XY, sensors, [0.01, 5], selector="paper").selected) == 3


@pytest.mark.parametrize("selector", ["greedy", "exact", "diagonal", "certified"])
def test_a_huge_bound_leaves_its_axis_free(selector):
    sensors = [Sensor("x", [1, 0], 0.001, 0.0), Sensor("y", [0, 1], 0.001, 1.0)]
    with np.errstate(all="raise"):
        choice = select(np.eye(2), sensors, [0.1, sys.float_info.max], selector=selector)
    assert (choice.selected, choice.verdict) == (["x"], "met")


def test_bounds_that_a_choice_certified_are_met_by_it_again():
    for seed in range(30):
        P, sensors, box = random_case(seed)
        first = select(P, sensors, box)
        again = select(P, sensors, first.bounds)
        assert again.verdict == "met" and again.cost <= first.cost


@few
@given(seeds, st.floats(0, 8))
def test_a_ceiling_buys_the_best_bound_within_it(seed, ceiling):
    P, sensors, box = random_case(seed)
    choice = select(P, sensors, box, ceiling=ceiling)
    assert choice.cost <= ceiling + 1e-9
    assert choice.capped == (select(P, sensors, box).cost > ceiling + 1e-9)
    affordable = [subset for subset in every_subset(sensors) if sum(s.cost for s in subset) <= ceiling]
    best = min(max(certified_box(posterior(P, subset)) / box) for subset in affordable)
    assert not choice.capped or max(choice.bounds / box) <= max(best, 1) * 1.002


def test_a_ceiling_is_spent_well_among_many_sensors():
    sensors = [Sensor(f"s{j}", XY, (0.1 if j % 10 == 0 else 1) * XY, 1.0) for j in range(40)]
    choice = select(XY, sensors, [0.3, 0.3], ceiling=4.5)
    assert (choice.selected, choice.capped, choice.verdict) == (["s0", "s10", "s20", "s30"], True, "unmet")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sensor("a", XY, [[1, 2], [2, 1]], 1), "'a': V is not positive definite"),
        (lambda: Sensor("a", XY, [[1, 0.5], [0, 1]], 1), "V is not symmetric"),
        (lambda: Sensor("a", XY, [[1]], 1), "V must be 2 × 2"),
        (lambda: Sensor("a", [[1, math.nan]], 1, 1), "C must be finite"),
        (lambda: Sensor("a", [[1, 0], [1]], XY, 1), "rows of equal length"),
        (lambda: Sensor("a", XY, XY, -1), "not negative"),
        (lambda: Sensor("a", XY, XY, "free"), "finite number"),
        (lambda: select(np.eye(3), [Sensor("a", XY, XY, 1)], [1, 1, 1]), "2 columns for a state of 3"),
        (lambda: select(XY, [Sensor("a", XY, XY, 1)] * 2, [1, 1]), "two sensors are named 'a'"),
        (lambda: select(XY, ["a"], [1, 1]), "must be a smc.Sensor"),
        (lambda: select(-XY, [], [1, 1]), "covariance is not positive definite"),
        (lambda: select(XY, [], [1]), "1 bounds"),
        (lambda: select(XY, [], [1, 0]), "must be positive"),
        (lambda: select(XY, [], [1, math.nan]), "must be positive"),
        (lambda: select(XY, [], [1, 1], p=1), "p must be"),
        (lambda: select(XY, [], [1, 1], ceiling=-1), "the ceiling"),
        (lambda: select(XY, [], [1, 1], selector="best"), "choose from paper, greedy"),
        (lambda: select(XY, [], [1, 1], selector=lambda problem: [0]), "indices below 0"),
        (lambda: select(XY, [], [1, 1], selector=lambda problem: None), "must return indices"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(SmcError, match=message):
        call()


def test_an_installed_package_adds_a_selector_and_a_model(tmp_path, monkeypatch):
    (tmp_path / "my_lab.py").write_text(
        "from smc.models import Bicycle\n"
        "def dearest(problem): return [problem.costs.argmax()]\n"
        "def limousine(wheelbase): return Bicycle(2 * wheelbase)\n"
    )
    (tmp_path / "my_lab-1.dist-info").mkdir()
    (tmp_path / "my_lab-1.dist-info" / "METADATA").write_text("Name: my-lab\nVersion: 1\n")
    (tmp_path / "my_lab-1.dist-info" / "entry_points.txt").write_text(
        "[smc_testbed.selectors]\ndearest = my_lab:dearest\nbroken = my_lab:missing\n"
        "[smc_testbed.models]\nlimousine = my_lab:limousine\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    sensors = [Sensor("a", XY, XY, 1), Sensor("b", XY, XY, 2)]
    assert select(XY, sensors, [1, 1], selector="dearest").selected == ["b"]
    assert find_model("limousine", 0.2) == Bicycle(0.4)
    with pytest.raises(SmcError, match="cannot load the selector 'broken' from my_lab:missing"):
        select(XY, sensors, [1, 1], selector="broken")
    del sys.modules["my_lab"]


def test_the_library_runs_without_scipy(tmp_path):
    (tmp_path / "as_on_a_pi.py").write_text(
        "import sys\nsys.modules['scipy'] = None\nimport smc, smc.service\n"
        "sensors = [smc.Sensor(str(j), 1, 1, 1) for j in range(20)]\n"
        "print(smc.select(1, sensors, 1).cost)\n"
    )
    assert command("as_on_a_pi", cwd=tmp_path).stdout == "3.0\n"
