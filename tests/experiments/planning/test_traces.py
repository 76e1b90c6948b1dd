"""GPS errors that persist, from the scenario's keys to the fixes; and the scenario's fitted noise."""

import msgspec
import numpy as np
import pytest

from devices.agents.gps import Gps
from experiments.planning.traces import read_trace
from testbed.errors import InputError
from testbed.geometry import Pose
from testbed.schema.plan import Plan
from tests.labs import plan_of, shared_summary

ROWS = "0,10,-4\n1,14,-2\n3,10,-2\n4,14,-4\n"
UNIT = [[0, -1, -1], [1, 1, 1], [3, -1, 1], [4, 1, -1]]


def planned(folder, position, text="time_s,east_error_m,north_error_m\n" + ROWS, duration=30):
    (folder / "log.csv").write_text(text)
    (folder / "s.yaml").write_text(f"duration: {duration}\ntimeline: [{{at: 2, position: {position}}}]\n")
    return plan_of(folder / "s.yaml")


def fixes(plan, ages):
    """At these seconds after the event, from the plan as an agent gets it."""
    plan = msgspec.msgpack.decode(msgspec.msgpack.encode(plan), type=Plan)
    gps = Gps("target", plan)
    gps.fault, gps.since = plan.events[0].position, 2.0
    return np.array([(f.x, f.y, f.variance) for age in ages if (f := gps.fix(2 + age, Pose.planar(0, 0, 0)))])


def test_a_trace_is_scaled_and_played_there_and_back_from_its_start(tmp_path):
    plan = planned(tmp_path, "{noise: 0.2, trace: log.csv, trace_start: 1}")
    (tmp_path / "log.csv").unlink()
    found = fixes(plan, [0, 1, 3, 4, 7, 8, 27])
    assert found[:, :2] / 0.2 == pytest.approx(
        np.array([[1, 1], [0, 1], [1, -1], [-1, 1], [-1, -1], [1, 1], [1, -1]])
    )
    assert found[:, 2] == pytest.approx(0.04)


def test_a_plan_holds_only_the_stretch_that_is_played(tmp_path):
    rows = np.column_stack([np.arange(20_000) / 200, np.random.default_rng(0).normal(size=(20_000, 2))])
    plan = planned(
        tmp_path, "{trace: log.csv}", "\n".join(",".join(map(str, row)) for row in rows), duration=11
    )
    assert [len(trace) for trace in plan.traces.values()] == [502]


def test_an_error_persists_for_its_time_and_need_not_be_announced(tmp_path):
    plan = planned(tmp_path, "{noise: 0.2, correlation_time: 0.5, announced: false}")
    x, _, told = fixes(plan, np.arange(8000) / 10).T
    assert x.std() == pytest.approx(0.2, rel=0.06) and told == pytest.approx(0.01**2)
    assert np.corrcoef(x[5:], x[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.05)


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "north;sats;Time (ms);east\n-4;9;0;10\n-2;9;3000;10\n-2;9;1000;14\n"
        ";;3500;\n-4;9;4000;14\n-4;9;4000;14\n",
        "stamp,dx,dy\n" + "".join(f"170000000{row[0]}000{row[1:]}\n" for row in ROWS.split()),
    ],
)
def test_a_trace_is_read_as_loggers_write_it(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    assert read_trace(tmp_path / "log.csv") == pytest.approx(np.array(UNIT), abs=1e-6)


@pytest.mark.parametrize(
    ("position", "text", "message"),
    [
        ("{trace: other.csv}", ROWS, "other.csv"),
        ("{trace: log.csv}", "0,1\n1,2\n", "has 2 columns"),
        ("{trace: log.csv}", "0,1,2\n0,2,3\n", "two times or more"),
        ("{trace: log.csv}", "0,1,2\n1,2,2\n", "north error never changes"),
        ("{trace: log.csv, correlation_time: 3}", ROWS, "s.yaml:2.*remove it or `correlation_time`"),
        ("{trace_start: 3}", ROWS, "needs a `trace`"),
    ],
)
def test_a_bad_trace_is_explained(tmp_path, position, text, message):
    with pytest.raises(InputError, match=message):
        planned(tmp_path, position, text)


def test_robust_says_when_it_ignores_the_users_process_noise(tmp_path, capsys):
    (tmp_path / "s.yaml").write_text("noise: {process: [1, 1, 1, 1]}\n")
    for scenario, settings, warns in [
        ("degrade_gps", ["estimator=robust"], False),
        ("degrade_gps", ["estimator=robust", "noise.process=[1,1,1,1]"], True),
        ("paper_simulation", ["estimator=robust", "noise.process=[1,1,1,1]"], False),
        (tmp_path / "s.yaml", ["estimator=robust"], True),
        (tmp_path / "s.yaml", [], False),
    ]:
        plan_of(scenario, *settings)
        assert ("ignores `noise.process`" in capsys.readouterr().err) == warns


def test_the_summary_gives_what_a_tuned_filter_reaches_alone():
    service = shared_summary("degrade_gps")["service"]
    assert 0.025 < service["tuned_onboard_rmse"]["position"] < 0.045 < service["rmse"]["position"]
    assert plan_of("paper_simulation").fitted_process is None
