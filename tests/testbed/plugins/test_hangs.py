"""The alarm that agents keep in real time, here around a lockstep run and with a shorter period."""

import signal

import pytest

from testbed.plugins.hangs import LOOKS, HangAlarm
from testbed.recording.record_kinds import DriveCommand
from tests.labs import Rig
from tests.plugin_labs import PluginLab

# Each hang gives up after 3 s, so that a test fails rather than hangs.
CODE = """
import signal, time
from smc.models import Bicycle
def sleeps(problem):
    time.sleep(3)
def retries(problem):
    for _ in range(30):
        try: time.sleep(0.1)
        except Exception: pass
class Slow(Bicycle):
    def step(self, state, control, dt):
        time.sleep(0.01)
        return super().step(state, control, dt)
class Iterates:
    def __init__(self, model, Q, state, covariance, dt):
        self.model, self.state, self.covariance = model, state, covariance
    def predict(self, control):
        for _ in range(300): self.model.step(self.state, control, 0.05)
        raise TimeoutError
    def update(self, y, C, V, onboard): pass
def slow(problem, looks):
    for _ in range(looks): signal.raise_signal(signal.SIGALRM)
    return []
"""


def watched(folder, *lines, period):
    lab = PluginLab(folder).write("mine.py", CODE).write("other.py", CODE + "# another file")
    rig = Rig(lab.plan("duration: 0.5", *lines))
    with HangAlarm(period) as alarm:
        alarm.postpone()
        return rig.run()


@pytest.mark.parametrize(
    ("lines", "blamed", "line"),
    [
        (["selector: mine.py:sleeps"], "on center, the selector mine.py:sleeps", 4),
        (["selector: mine.py:retries"], "on center, the selector mine.py:retries", 7),
        (
            ["estimator: mine.py:Iterates", "model: other.py:Slow"],
            "on target, the estimator mine.py:Iterates",
            17,
        ),
    ],
)
def test_a_call_that_does_not_return_ends_the_run_with_its_line(tmp_path, caplog, lines, blamed, line):
    rig = watched(tmp_path, *lines, period=0.05)
    assert rig.director.ended.reason.startswith(f"{blamed} failed at mine.py:{line}: Hung")
    assert rig.of(DriveCommand)[-1].speed == 0
    assert f"{blamed.partition(', ')[2]} holds up this agent at mine.py:" in caplog.text


@pytest.mark.parametrize(("looks", "status"), [(LOOKS - 1, "completed"), (LOOKS, "aborted")])
def test_slow_calls_do_not_add_up(tmp_path, looks, status):
    rig = watched(tmp_path, f"selector: {{name: mine.py:slow, options: {{looks: {looks}}}}}", period=600)
    assert rig.director.ended.status == status
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
