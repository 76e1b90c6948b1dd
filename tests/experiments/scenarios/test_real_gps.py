"""The bound under real receivers' errors and in random scenarios, and what the tight certificate saves."""

import numpy as np
import pytest

from experiments.analysis.steps import steps_of
from experiments.planning.traces import read_trace
from tests.experiments.scenarios.random_scenarios import random_scenario
from tests.labs import shared_run, shared_summary

slow, long = pytest.mark.slow, pytest.mark.long
TRACES = ["ublox_berlin", "pixel4xl_0605"]
STRETCHES = [pytest.param([6], marks=slow, id="one"), pytest.param(range(12), marks=long, id="twelve")]


def served(*settings, after=0.0):
    run = shared_run("degrade_gps", *settings)
    assert run.ended.status == "completed", (run.ended.reason, settings)
    steps = steps_of(run)
    steps = steps[steps.in_service & ~np.isnan(steps.truth[:, 0])]
    return steps[steps.time >= steps.time[0] + after]


def on_trace(file, stretches, estimator="robust", announced=True):
    """Twelve stretches lie evenly over a trace."""
    apart = (read_trace(file)[-1, 0] - 25) / 11
    fault = f"noise: 0.11, trace: {file}, announced: {str(announced).lower()}"
    return [
        served(
            f"estimator={estimator}",
            f"seed={stretch}",
            f"timeline.1.position={{{fault}, trace_start: {stretch * apart:.1f}}}",
            after=0.0 if announced else 1.0,
        )
        for stretch in stretches
    ]


def pooled(runs, column):
    return np.concatenate([getattr(steps, column) for steps in runs])


def coverage(runs):
    """On all four axes."""
    return (np.abs(pooled(runs, "error")) <= pooled(runs, "certified")).all(axis=1).mean()


def rmse(runs, column):
    return np.sqrt(2 * np.mean(pooled(runs, column)[:, :2] ** 2))


@pytest.mark.parametrize("stretches", STRETCHES)
@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("trace", TRACES)
def test_the_box_holds_under_a_real_receivers_error(data, trace, announced, stretches):
    assert coverage(on_trace(data / f"gnss/{trace}.csv", stretches, announced=announced)) >= 0.95


@pytest.mark.parametrize("stretches", STRETCHES)
def test_in_a_street_canyon_the_error_is_halved_at_under_half_the_papers_cost(data, stretches):
    robust, paper = (
        on_trace(data / "gnss/ublox_berlin.csv", stretches, name) for name in ("robust", "paper")
    )
    assert rmse(robust, "error") <= rmse(robust, "onboard_error") / 2
    assert pooled(robust, "cost").mean() < pooled(paper, "cost").mean() / 2


@pytest.mark.parametrize(
    "count", [pytest.param(4, marks=slow), pytest.param(100, marks=[long, pytest.mark.timeout(1800)])]
)
def test_the_box_holds_in_random_scenarios_and_is_not_much_wider_than_asked(count):
    runs = [served(*random_scenario(seed)) for seed in range(count)]
    assert coverage(runs) >= 0.95 and np.mean([coverage([steps]) >= 0.9 for steps in runs]) >= 0.95
    assert np.median((pooled(runs, "certified") / pooled(runs, "requested"))[:, :2]) <= 1.2


@pytest.mark.parametrize("seeds", [pytest.param(2, marks=slow), pytest.param(20, marks=long)])
def test_the_tight_certificate_keeps_the_promise_for_less(seeds):
    runs = [shared_summary("paper_simulation", "certificate=tight", f"seed={seed}") for seed in range(seeds)]
    assert {run["certificate"] for run in runs} == {"tight"}
    assert np.mean([run["service"]["cost_per_step"] for run in runs]) <= 3.4
    assert np.mean([run["service"]["within_requested"]["all"] for run in runs]) >= 0.95
