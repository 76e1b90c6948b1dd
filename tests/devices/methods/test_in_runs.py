"""Selectors, estimators, models and controllers of the lab's own, in lockstep runs."""

import re

import pytest

from experiments.analysis.plugin_values import plugin_series
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from testbed.errors import InputError
from testbed.recording.record_kinds import DriveCommand, Estimate
from tests.plugin_labs import TARGET, PluginLab

# Each is sound until its tenth call, when it does what a test puts in place of FAULT.
FAULTY = """
import numpy as np
from smc.models import Bicycle
calls = iter(range(10**6))
def selector(problem):
    if next(calls) > 9: FAULT
    return []
class controller:
    def __init__(self, device): pass
    def steer(self, state, course):
        if next(calls) > 9: FAULT
        return 0.16
class model(Bicycle):
    def step(self, state, control, dt):
        if next(calls) > 9: FAULT
        return super().step(state, control, dt)
class estimator:
    def __init__(self, model, Q, state, covariance, dt):
        self.state, self.covariance = state, covariance
    def predict(self, control):
        if next(calls) > 9: FAULT
    def update(self, y, C, V, onboard): pass
"""
LINES = {"selector": 4, "controller": 9, "model": 13, "estimator": 19}
EKF = """
import numpy as np
class Wide:
    def __init__(self, model, Q, state, covariance, dt):
        self.model, self.Q, self.dt = model, np.pad(Q, (0, 2)), dt
        self.state, self.covariance = np.append(state, [7, 8]), np.diag([*covariance.diagonal(), 1, 1])
    def predict(self, control):
        F = np.eye(6)
        F[:4, :4] = self.model.jacobian(self.state[:4], control, self.dt)
        self.state[:4] = self.model.step(self.state[:4], control, self.dt)
        self.covariance = F @ self.covariance @ F.T + self.Q
    def update(self, y, C, V, onboard):
        gain = self.covariance @ C.T @ np.linalg.inv(C @ self.covariance @ C.T + V)
        self.state += gain @ (y - C @ self.state)
        self.covariance -= gain @ C @ self.covariance
"""


@pytest.mark.parametrize(
    ("kind", "fault", "words"),
    [
        *((kind, "1 / 0", "failed at mine.py:NEXT: ZeroDivisionError: division by zero") for kind in LINES),
        ("selector", "raise SystemExit(3)", "failed at mine.py:NEXT: SystemExit: 3"),
        (
            "selector",
            "__import__('argparse').ArgumentParser().exit()",
            "failed at mine.py:NEXT: SystemExit: 0",
        ),
        ("model", "raise __import__('asyncio').CancelledError", "failed at mine.py:NEXT: CancelledError"),
        ("selector", "return map(__import__('sys').exit, [4])", "failed at mine.py:LINE: SystemExit: 4"),
        ("selector", "return ''", "gave nonsense at mine.py:LINE: a selector must return a list of indices"),
        ("selector", "return {0: False}", "gave nonsense at mine.py:LINE: a selector must return a list"),
        (
            "selector",
            "return [0, 0]",
            "gave nonsense at mine.py:LINE: a selector must return each index once",
        ),
        ("selector", "np.linalg.inv(np.zeros((2, 2)))", "failed at mine.py:NEXT: LinAlgError"),
        (
            "selector",
            "return problem.mask([0])",
            "gave nonsense at mine.py:LINE: a selector must return indices",
        ),
        ("selector", "return problem.names", "gave nonsense at mine.py:LINE"),
        ("selector", "return None", "gave nonsense at mine.py:LINE"),
        ("controller", "return np.nan", "gave nonsense at mine.py:LINE: it must return one finite number"),
        ("controller", "return 0.1, 0.5", "gave nonsense at mine.py:LINE"),
        ("model", "return state[:3]", "gave nonsense at mine.py:LINE: its answer must have the shape (4,)"),
        ("model", "return state * np.inf", "gave nonsense at mine.py:LINE: its answer must be finite"),
        ("estimator", "self.state[1] = np.nan", "gave nonsense at mine.py:LINE: `state` must be finite"),
        ("estimator", "self.covariance *= -1", "gave nonsense at mine.py:LINE: `covariance` is not positive"),
        (
            "estimator",
            "self.state = self.state[:2]",
            "gave nonsense at mine.py:LINE: `state` must begin with",
        ),
        ("estimator", "self.state[0] = 1e12", "gave nonsense at mine.py:LINE: the estimate has diverged"),
    ],
)
def test_one_that_fails_ends_the_run_and_every_car_stops(tmp_path, kind, fault, words):
    other = TARGET.replace("target", "vehicle")
    lab = PluginLab(tmp_path, other=other, east=None, west=None).write(
        "mine.py", FAULTY.replace("FAULT", fault)
    )
    rig = lab.rig(f"{kind}: mine.py:{kind}", "cars: {other: {start: 3}}")
    ended, line = rig.director.ended, LINES[kind]
    assert (ended.status, ended.cause) == ("aborted", "plugin")
    assert (
        f"the {kind} mine.py:{kind} {words.replace('LINE', str(line)).replace('NEXT', str(line + 1))}"
        in ended.reason
    )
    for name in ("target", "other"):
        assert 0.15 < rig.stops[name] - rig.director.start < 0.56 and abs(rig.car(name).speed) < 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("selector: {name: mine.py:selector, options: {k: 1}}", "has no option `k`; it has none"),
        (
            "controller: {name: stanley, options: {gian: 1}}",
            "no option `gian`; it has gain, softening, preview",
        ),
        ("controller: {name: stanley, options: {gain: -1}}", "`gain` and `softening` must be positive"),
        ("controller: {name: stanley, options: {gain: .inf}}", "must be a finite number"),
        ("estimator: {name: robust, options: {k: 1}}", "has no options"),
        ("estimator: mine.py:controller", "at mine.py:8 has the wrong parameters"),
        ("estimator: mine.py:controller", "it is called with (model, Q, state, covariance, dt)"),
        ("controller: mine.py:estimator", "it is called with (device)"),
        ("estimator: ukf", "unknown estimator 'ukf'; choose from paper, robust, or name a file"),
        ("model: mine.py:Model", "did you mean mine.py:model?"),
    ],
)
def test_a_mistake_is_refused_with_its_place_before_the_run(tmp_path, line, message):
    with pytest.raises(InputError, match=rf"s\.yaml:3: {line.partition(':')[0]}: .*{re.escape(message)}"):
        PluginLab(tmp_path).write("mine.py", FAULTY).plan(line)


def test_a_package_may_repeat_an_index_but_may_not_give_a_mask(tmp_path, monkeypatch):
    lab = PluginLab(tmp_path).install(
        "[smc_testbed.selectors]\ntwice = lab_picks:twice\nmask = lab_picks:mask"
    )
    code = """
        def twice(problem): return 2 * list(range(len(problem.names)))
        def mask(problem): return [1] * len(problem.names)
    """
    monkeypatch.syspath_prepend(lab.write("lab_picks.py", code).folder)
    assert len(lab.rig("selector: twice", "duration: 0.3").of(Estimate)[-1].payments) == 3
    assert "not the mask [1, 1, 1]; use np.flatnonzero" in lab.rig("selector: mask").director.ended.reason


def test_a_second_ctrl_c_ends_one_that_hangs(tmp_path):
    code = "import signal\ndef mine(problem):\n while True:\n  signal.raise_signal(signal.SIGINT)"
    run = PluginLab(tmp_path).write("mine.py", code).run("selector: mine.py:mine")
    assert run.ended.reason == "interrupted by Ctrl-C, in the selector mine.py:mine at mine.py:4"


def test_one_that_lacks_a_method_is_refused_before_anything_moves(tmp_path):
    rig = (
        PluginLab(tmp_path)
        .write("mine.py", "class C:\n def __init__(self, d): pass")
        .rig("controller: mine.py:C")
    )
    assert rig.director.ended.reason == "on target, the controller mine.py:C at mine.py:2 lacks `steer`"
    assert rig.director.start is None


def test_a_property_that_fails_is_not_taken_for_a_missing_one(tmp_path):
    code = "class E:\n def __init__(self, *given): pass\n @property\n def state(self): return self.particels"
    reason = PluginLab(tmp_path).write("mine.py", code).rig("estimator: mine.py:E").director.ended.reason
    assert "failed at mine.py:4: AttributeError: 'E' object has no attribute 'particels'" in reason


@pytest.mark.parametrize("flags", [["controller=stanley"], []])
def test_an_option_can_be_set_on_a_plug_in_that_is_only_named(tmp_path, flags):
    lab = PluginLab(tmp_path).write("s.yaml", "controller: pure_pursuit" if flags else "controller: stanley")
    plan = make_plan(lab.lab, read_scenario(tmp_path / "s.yaml", ["controller.options.gain=2", *flags]))
    assert (plan.controller, plan.use("controller").options) == ("stanley", {"gain": 2})


def test_each_vehicle_has_its_own_selector_which_knows_it_and_the_time(tmp_path):
    code = """
        seen = []
        def mine(problem, context, log):
            assert problem.vehicle == context.name
            seen.append(1), log.append(1)
            context.record(calls=len(seen), logged=len(log), time=problem.time, luck=context.random.random())
            problem.costs *= 0
            return range(len(problem.names))
    """
    lab = PluginLab(tmp_path, second=TARGET.replace("body: target", "body: second")).write("mine.py", code)
    lines = (
        "selector: {name: mine.py:mine, options: {log: []}}",
        "duration: 0.5",
        "cars: {second: {start: 3}}",
    )
    runs = [lab.run(*lines, f"seed: {seed}") for seed in (0, 0, 1)]
    first, again, other = (
        {name: rows[:, 1].tolist() for name, rows in plugin_series(run).items()} for run in runs
    )
    assert first == again
    for car in ("target", "second"):
        assert first[f"{car}.selector.calls"] == first[f"{car}.selector.logged"] == list(range(1, 11))
        assert first[f"{car}.selector.time"] == pytest.approx([0.05 * step for step in range(10)])
    assert other["target.selector.luck"] != first["target.selector.luck"] != first["second.selector.luck"]
    assert runs[0].messages(Estimate)[-1].payments == {"north": 1, "east": 1.1, "west": 1.2}


def test_an_ekf_with_further_states_gives_the_papers_answers(tmp_path):
    lab = PluginLab(tmp_path).write("wide.py", EKF)
    lines = "path: [[1, 0], [-3, 0]]", "level: [0.13, 0.13, 0.3, 0.35]"  # along the heading's wrap
    ours, theirs = (lab.rig(*lines, f"estimator: {name}").of(Estimate) for name in ("paper", "wide.py:Wide"))
    assert any(one.payments for one in ours) and {one.state[2] > 0 for one in ours} == {True, False}
    for a, b in zip(ours, theirs, strict=True):
        assert a.payments == b.payments
        assert a.state + a.certified + a.onboard == pytest.approx(b.state + b.certified + b.onboard, abs=1e-7)


def test_a_wild_controller_is_clamped_and_stopped_by_the_guard(tmp_path):
    code = """
        class Wild:
            def __init__(self, device): pass
            def steer(self, state, course):
                course.limit = course.speed = 99
                return -50 if course.time < 0.5 else 0
            def speed(self, state, course): return 99
    """
    rig = PluginLab(tmp_path).write("wild.py", code).rig("controller: wild.py:Wild", "duration: 6")
    commands = rig.of(DriveCommand)
    assert min(one.steering for one in commands) == -0.7 and max(one.speed for one in commands) < 0.73
    assert rig.director.ended.cause == "safety" and "leaving its path" in rig.director.ended.reason
