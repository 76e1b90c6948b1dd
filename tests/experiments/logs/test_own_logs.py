import json
import math

import numpy as np
import pytest
from pytest import approx
from rosbags import rosbag2

from experiments.analysis.steps import steps_of
from experiments.analysis.summary import summarize
from experiments.logs.description import Source
from experiments.logs.motion import Odometry, first_heading
from experiments.logs.own_logs import record_logs
from experiments.logs.sources import Log
from experiments.replay.changes import read_changes
from experiments.replay.host import replayed
from experiments.report.ros.messages import STORE, geometry, header, new, pose
from experiments.storage.recorded_run import Run
from smc.messages import MessageC
from testbed.errors import InputError
from testbed.geometry import Pose
from testbed.recording.record_kinds import Estimate, StepInput
from tests.support import ROOT, command

EPOCH, SECONDS, POST = 1_700_000_000, 20, (10, 4, 2)
FILE = """
step: 0.2
estimator: paper
truth: truth.csv
odometry: odometry.csv
position: {noise: 1}
noise: {process: [2e-3, 2e-3, 1e-4, 2e-2], speed_variance: 0.01}
sensors:
  post1: {kind: range, position: [10, 4, 2], file: post1.csv, variance: 0.01, cost: 1}
  cam1: {kind: position, file: cam1.csv, variance: 0.01, cost: 2}
level: [0.3, 0.3, 10, 10]
"""


def state(t):
    """An S at 1 m/s: x, y, heading and turn rate."""
    fine = np.linspace(0, SECONDS, 20_001)
    track = np.cumsum(np.exp(1j * (2 + np.sin(fine / 2)))) / 1000
    return (
        np.interp(t, fine, track.real),
        np.interp(t, fine, track.imag),
        2 + np.sin(t / 2),
        np.cos(t / 2) / 2,
    )


def write(file, titles, *columns):
    np.savetxt(file, np.column_stack(columns), "%.6f", ",", header=titles, comments="")


def readings():
    """Each log at its own uneven rate."""
    rng = np.random.default_rng(0)
    t, o, r, c = (np.sort([0, *rng.uniform(0, SECONDS, rate * SECONDS), SECONDS]) for rate in (40, 25, 4, 2))
    apart = np.hypot(np.hypot(state(r)[0] - POST[0], state(r)[1] - POST[1]), POST[2])
    return {
        "truth": ("time,x,y,heading", t, *state(t)[:3]),
        "odometry": ("time,speed,turn_rate", o, rng.normal(1, 0.05, len(o)), rng.normal(state(o)[3], 0.01)),
        "post1": ("time,range", r, rng.normal(apart, 0.1)),
        "cam1": ("time,x,y", c, *rng.normal(state(c)[:2], 0.1)),
    }


@pytest.fixture
def serve(tmp_path):
    """Writes the logs, with some of them changed, and opens the run that they give."""

    def serve(*settings, **changed):
        for name, (titles, times, *columns) in (readings() | changed).items():
            write(tmp_path / f"{name}.csv", titles, times + EPOCH, *columns)
        (tmp_path / "drive.yaml").write_text(FILE)
        return Run(
            record_logs(tmp_path / "drive.yaml", settings, tmp_path / str(len(list(tmp_path.iterdir()))))
        )

    return serve


def assert_served(run, warnings=0):
    summary = summarize(run)
    service = summary["service"]
    assert summary["status"] == "completed" and len(summary["warnings"]) == warnings, summary["warnings"]
    assert service["rmse"]["position"] < 0.7 * service["onboard_rmse"]["position"]
    assert service["within_certified"]["position"] >= 0.95
    return summary


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_uneven_logs_in_unix_time_give_a_run_that_replays(serve, estimator):
    run = serve(f"estimator={estimator}", "selector=all", *["noise.process.0=2e-2"] * (estimator == "paper"))
    summary, steps = assert_served(run), steps_of(run)
    assert len(steps) == 101 and steps.truth[:, :2] == approx(np.transpose(state(steps.time)[:2]), abs=0.002)
    assert steps.truth[1:-1, 3] == approx(1, abs=0.02) and summary["service"]["rmse"]["heading"] < 0.1
    post = summary["cameras"]["post1"]
    assert (post["rmse"], post["declared_rmse"], post["bias"]["range"]) == approx((0.1, 0.1, 0), abs=0.03)
    assert summary["ledger"]["cam1"] == 2 * summary["cameras"]["cam1"]["offers"]
    again = [record for _, _, record in replayed(run, read_changes(run.manifest)) if type(record) is Estimate]
    assert again == run.messages(Estimate)


@pytest.mark.parametrize("step", [0.03, 1, 2.5])
def test_at_any_step_each_sensors_newest_reading_is_offered_once(serve, step):
    run = serve(f"step={step}", "selector=all", f"noise.process=[{step**3}, {step**3}, {step / 100}, 0.01]")
    times = readings()["cam1"][1]
    expected = {math.ceil((time - 1e-5) / step): time for time in times if 0 < time <= SECONDS // step * step}
    offers = [offer for offer in run.messages(MessageC, "center") if offer.sensor == "cam1"]
    assert {offer.frame: offer.captured for offer in offers} == approx(expected, abs=1e-5)
    assert [one.step for one in run.messages(Estimate) if "cam1" in one.payments] == list(expected)


@pytest.mark.parametrize("titles", ["time,x,y", "time,x,y,z,qx,qy,qz,qw"])
def test_a_truth_without_heading_gives_the_start_and_judges_none(serve, titles):
    _, t, x, y, _ = readings()["truth"]
    run = serve(truth=(titles, t, x, y, *[0 * t, 0 * t, 0 * t, 0 * t, 0 * t + 1][: titles.count(",") - 2]))
    service = assert_served(run)["service"]
    assert run.messages(StepInput)[0].initial[:3] == approx([0, 0, 2], abs=0.03)
    assert service["rmse"]["heading"] is None and service["rmse"]["speed"] < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_the_first_heading_of_a_robot_that_spins_and_then_reverses(seed):
    rng, times = np.random.default_rng(seed), np.arange(100) / 10
    odometry = Odometry(np.column_stack([times, -0.5 * (times > 4), 1.0 * (times < 3)]), times)
    heading = rng.uniform(-3, 3)
    track = 5 + odometry.reckoned()[0] * np.exp(1j * heading) + rng.normal(0, 0.005, 100)
    assert first_heading(track, odometry) == approx(heading, abs=0.05)
    assert odometry.reckoned()[1][-1] == approx(2.95) and abs(odometry.reckoned()[0][-1]) == approx(2.925)


def test_nothing_is_made_up_in_a_gap_of_the_truth(serve):
    titles, t, *columns = readings()["truth"]
    run = serve(truth=(titles, *(column[(t < 5) | (t > 8)] for column in (t, *columns))))
    assert assert_served(run)["overall"]["steps_without_truth"] == 16
    assert [one.step for one in run.messages(StepInput) if one.position is None] == list(range(25, 41))


@pytest.mark.parametrize("estimator", ["paper", "robust"])
def test_the_box_holds_through_a_gap_of_the_odometry(serve, estimator):
    titles, t, *columns = readings()["odometry"]
    run = serve(
        f"estimator={estimator}", odometry=(titles, *(one[(t < 4) | (t > 9)] for one in (t, *columns)))
    )
    summary = assert_served(run, warnings=1)
    assert (
        "is silent for 5." in summary["warnings"][0]
        and summary["service"]["within_certified"]["heading"] > 0.95
    )
    assert all(one.speed is None for one in run.messages(StepInput)[21:45])


def test_an_emulated_fix_takes_an_events_keys(serve, tmp_path):
    run = serve("position={noise: 0.001, bias: [3, 0], drift: [0, 0.1], announced: false}")
    last = run.messages(StepInput)[-1].position
    assert last.value == approx(np.add(state(20)[:2], [3, 2]), abs=0.01) and last.variance == 0.01**2
    write(tmp_path / "trace.csv", "time,east,north", [0, 30, 60], [-1, 0, 1], [1, 0, -1])
    last = serve(f"position={{noise: 2, trace: {tmp_path}/trace.csv, trace_start: 40}}").messages(StepInput)[
        -1
    ]
    assert last.position.value == approx(np.add(state(20)[:2], [6**0.5, -(6**0.5)]), abs=0.01)


def test_a_logged_fix_needs_no_truth(serve, tmp_path):
    run = serve("truth=null", f"position={{file: {tmp_path}/cam1.csv, noise: 0.1}}", "sensors={}")
    assert summarize(run)["overall"]["rmse"]["position"] is None
    assert run.messages(Estimate)[-1].state[:3] == approx(state(20)[:3], abs=0.25)


def test_one_table_may_hold_it_all_in_other_units(serve, tmp_path):
    (_, t, r), plain = readings()["post1"], serve().messages(MessageC)
    anchors = np.repeat([7, 8], len(t))
    write(
        tmp_path / "all.csv",
        "Clock (ms),id,d (cm)",
        np.tile(t - 5, 2) * 1000,
        anchors,
        np.append(r, 0 * r + 3) * 100,
    )
    keys = f"file: {tmp_path}/all.csv, columns: [Clock, 2], where: {{id: 7}}, time_offset: {EPOCH + 5}"
    offers = serve(f"sensors.post1.file={{{keys}}}").messages(MessageC)
    numbers = [[n for one in each for n in (one.captured, *one.measurement.y)] for each in (offers, plain)]
    assert numbers[0] == approx(numbers[1], abs=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "time,speed,turn_rate\ns,km/h,deg/s\n0,3.6,90\n1,7.2,-90\n",
        "Robot 3\nt [ms];v (cm/s);Yaw rate (°/s)\n1000;200;-90\n500;;\n0;100,0;90\n",
        "time,speed,turn_rate\n-,-,-\n0,1,1.570796\n1,2,-1.570796\n",
    ],
)
def test_odometry_as_people_save_it(tmp_path, text):
    (tmp_path / "wheels.csv").write_text(text)
    rows = Log(Source(Source("wheels.csv"), time_offset=5), tmp_path).readings("odometry")
    assert rows == approx(np.array([[5, 1, math.pi / 2], [6, 2, -math.pi / 2]]))


def test_kittis_frame_is_turned_or_else_pointed_out(serve, tmp_path):
    _, t, x, y, heading = readings()["truth"]
    c, s, zero = np.cos(heading), np.sin(heading), 0 * t
    rows = np.column_stack([t + EPOCH, c, zero, -s, -y, zero, zero + 1, zero, zero, s, zero, c, x])
    np.savetxt(tmp_path / "poses.txt", rows, "%.6f")
    turned = assert_served(serve(f"truth={{file: {tmp_path}/poses.txt, optical: true}}"))
    assert turned["service"]["rmse"]["heading"] < 0.1
    assert "optical: true" in summarize(serve("step=1", f"truth={tmp_path}/poses.txt"))["warnings"][0]


def test_a_bag_gives_what_the_tables_give(serve, tmp_path):
    logs = readings()
    with rosbag2.Writer(tmp_path / "bag", version=9) as bag:
        for name, kind in (
            ("truth", "geometry_msgs/PoseStamped"),
            ("odometry", "nav_msgs/Odometry"),
            ("post1", "sensor_msgs/Range"),
        ):
            connection = bag.add_connection(f"/{name}", kind.replace("/", "/msg/"), typestore=STORE)
            for time, *values in zip(*logs[name][1:], strict=True):
                message = new(kind, header=header(stamp := EPOCH * 10**9 + round(time * 1e9)))
                if name == "truth":
                    message.pose = pose(Pose.planar(*values))
                elif name == "odometry":
                    message.twist.twist.linear.x, message.twist.twist.angular.z = values
                else:
                    message.range = values[0]
                bag.write(connection, stamp, STORE.serialize_cdr(message, connection.msgtype))
    settings = [f"{key}={{bag: {tmp_path}/bag, topic: /{key}}}" for key in ("truth", "odometry")]
    settings += ["sensors.post1.file=null", f"sensors.post1.bag={tmp_path}/bag", "sensors.post1.topic=/post1"]
    assert steps_of(serve(*settings)).error[1:-1] == approx(steps_of(serve()).error[1:-1], abs=1e-3)
    with pytest.raises(InputError, match=r"has no topic `/odom`(.|\n)*/odometry  nav_msgs"):
        serve(f"odometry={{bag: {tmp_path}/bag, topic: /odom}}")


@pytest.mark.parametrize(
    ("name", "factors", "warning"),
    [
        ("odometry", [1, 1, -1], "positive to the left"),
        ("odometry", [1, 3.6, 1], "speed in m/s"),
        ("post1", [1, 100], "post1.csv is usually"),
        ("cam1", [1, -1, 1], "cam1.csv is usually"),
    ],
)
def test_logs_that_do_not_fit_the_truth_get_a_warning(serve, name, factors, warning):
    titles, *columns = readings()[name]
    summary = summarize(serve("step=0.5", **{name: (titles, *map(np.multiply, columns, factors))}))
    assert warning in summary["warnings"][0]


def test_a_sensor_on_another_clock_gets_a_warning(serve):
    summary = summarize(serve("step=1", "sensors.cam1.time_offset=-3600"))
    assert "has no reading during the drive" in summary["warnings"][0] and summary["ledger"]["cam1"] == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("odometry=nowhere.csv", "nowhere.csv: no such file"),
        ("odometry={topic: /odom}", "give either `file`, or `bag`"),
        ("odometry.file=x", "no such file"),
        ("odometry={file: truth.csv}", "no column named `speed`"),
        ("odometry={file: odometry.csv, columns: [0, 1]}", "time, speed, turn_rate"),
        ("odometry={file: odometry.csv, columns: [0, 1, 7]}", "has no column 7"),
        ("odometry={file: odometry.csv, time_offset: 99}", "share no time"),
        ("odometry={file: odometry.csv, where: {speed: 9}}", "no row has 9"),
        ("truth=null", "emulated from the truth"),
        ("step=30", "less than one `step`"),
        ("position={file: cam1.csv}", "needs `noise`"),
        ("position={file: cam1.csv, noise: 1, freeze: true}", "no key but `noise`"),
        ("sensors.post1.position=null", "needs `position`"),
        ("sensors.post1.kind=rnage", "did you mean `range`"),
        ("sensors.target={kind: position, file: a, variance: 1}", "name is taken"),
        ("level=9", "there is no level 9"),
        ("estimator=best", "choose from"),
    ],
)
def test_a_mistake_is_explained_and_leaves_nothing(serve, tmp_path, monkeypatch, setting, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        serve(setting)
    assert not list(tmp_path.glob("*/"))


def test_a_plug_in_that_raises_ends_the_run(serve, tmp_path):
    (tmp_path / "mine.py").write_text("def pick(problem):\n    return [] if problem.time < 3 else 1 / 0\n")
    run = serve(f"selector={tmp_path}/mine.py:pick")
    assert run.ended.status == "aborted" and "mine.py" in run.ended.reason and run.elapsed >= 3


@pytest.mark.slow
def test_the_manuals_file_as_a_user_runs_it(tmp_path):
    for name, log in readings().items():
        write(tmp_path / f"{name}.csv", *log)
    (tmp_path / "drive.yaml").write_text(
        (ROOT / "docs/logs.md").read_text().split("```yaml\n")[1].split("```")[0]
    )
    done = command("experiments.logs", tmp_path / "drive.yaml", "--out", tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (done.returncode, summary["estimator"], summary["warnings"]) == (0, "robust", []), done.stderr
    assert summary["service"]["within_certified"]["position"] >= 0.95
    assert (
        command("experiments.report", tmp_path / "run", "--export", "--ros-bag", tmp_path / "bag").returncode
        == 0
    )


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=pytest.mark.long if n else pytest.mark.slow) for n in range(5)]
)
def test_real_uwb_ranges(tmp_path, data, seed):
    """TU Chemnitz's labyrinth. By its truth, the wheel that it calls right is the left one."""
    rows = np.loadtxt(data / "uwb/labyrinth.csv", delimiter=",", skiprows=1)
    write(
        tmp_path / "odometry.csv",
        "time,speed,turn_rate",
        rows[:, 0],
        rows[:, 3:5] @ [[0.5, -1 / 0.157], [0.5, 1 / 0.157]],
    )
    source = {"file": str(data / "uwb/labyrinth.csv")}
    anchors = {int(name): [x, y] for name, x, y in rows[:, 5:8].tolist()}
    logs = {
        "step": 0.128,
        "truth": source | {"columns": ["time", "true_x", "true_y"]},
        "odometry": "odometry.csv",
        "position": {"noise": 0.5},
        "noise": {"process": [5e-5, 5e-5, 2e-3, 2e-3]},
        "sensors": {
            f"uwb{name}": source
            | {"kind": "range", "position": at, "where": {"anchor": name}, "variance": 0.01}
            for name, at in anchors.items()
        },
    }
    (tmp_path / "uwb.yaml").write_text(json.dumps(logs))
    summary = summarize(Run(record_logs(tmp_path / "uwb.yaml", [f"seed={seed}"], tmp_path / "run")))
    service = summary["service"]
    assert (
        service["steps"] > 7000
        and not summary["warnings"]
        and service["within_certified"]["position"] >= 0.95
    )
    assert service["rmse"]["position"] <= 0.75 * service["onboard_rmse"]["position"]


def skidding():
    """Wheels that turn three times as much as the vehicle."""
    titles, times, speed, turn_rate = readings()["odometry"]
    return titles, times, speed, 3 * turn_rate


@pytest.mark.parametrize(("up", "unit"), [((0, 0, 1), 1), ((0, 1, 0), 1), ((0, 0, -1), 180 / math.pi)])
def test_an_imu_on_any_side_gives_the_turn_rate(serve, tmp_path, up, unit):
    with rosbag2.Writer(tmp_path / "bag", version=9) as bag:
        connection = bag.add_connection("/imu", "sensor_msgs/msg/Imu", typestore=STORE)
        for time in np.linspace(0, SECONDS, 201):
            message = new("sensor_msgs/Imu", header=header(stamp := EPOCH * 10**9 + round(time * 1e9)))
            message.angular_velocity = geometry("Vector3", np.multiply(up, unit * state(time)[3]))
            message.linear_acceleration = geometry("Vector3", np.add(np.multiply(up, 9.8), (3, 0, 0)))
            bag.write(connection, stamp, STORE.serialize_cdr(message, connection.msgtype))
    run = serve(f"turn_rate={{bag: {tmp_path}/bag, scale: {1 / unit}}}", odometry=skidding())
    inputs = run.messages(StepInput)[1:]
    assert [one.control[0] for one in inputs] == approx(
        [state(one.time - 0.1)[3] for one in inputs], abs=1e-3
    )
    if unit != 1:
        warnings = summarize(serve(f"turn_rate={tmp_path}/bag"))["warnings"]
        assert any("add `scale: 0.01745`" in warning for warning in warnings)


def test_a_gyros_table_limits_the_drive_and_its_gap_raises_q(serve, tmp_path):
    times = np.concatenate([np.linspace(2, 8, 121), np.linspace(11, 18, 141)])
    run = serve(
        f"turn_rate={tmp_path}/gyro.csv",
        odometry=("time,speed", *skidding()[1:3]),
        gyro=("time,gyro_z (deg/s)", times, np.degrees(state(times)[3])),
    )
    inputs, (warning,) = run.messages(StepInput), summarize(run)["warnings"]
    begin = min(time for time in readings()["truth"][1] if time >= 2)
    assert len(inputs) == 80 and inputs[1].control[0] == approx(state(begin + 0.1)[3], abs=1e-3)
    assert "gyro.csv is silent for 3.0 s" in warning
    assert [one.time for one in inputs if one.doubt] == approx(np.arange(6, 8.9, 0.2))


def test_a_real_jackal_needs_its_gyro(data, tmp_path):
    """Its wheels skid. The goal is where robot_localization's own test of this bag ends."""
    bag, misses = data / "ros_bags/jackal", []
    (tmp_path / "drive.yaml").write_text(f"{{odometry: {bag}, start: [0, 0, 0], estimator: paper}}")
    for name, settings in {"wheels": [], "gyro": [f"turn_rate={bag}"]}.items():
        run = Run(record_logs(tmp_path / "drive.yaml", settings, tmp_path / name))
        misses.append(math.dist(run.messages(Estimate)[-1].state[:2], (1.02, 3.43)))
    assert misses[0] > 15 and misses[1] < 2, misses


def test_the_scatter_of_a_gps_truth_is_not_taken_for_turns(serve):
    times, rng = np.linspace(0, 100, 251), np.random.default_rng(1)
    run = serve(
        "step=1",
        "sensors=null",
        truth=("time,x,y", times, *rng.normal([times, 0 * times], 0.15)),
        odometry=("time,speed,turn_rate", times, 1 + 0 * times, rng.normal(0 * times, 0.01)),
    )
    assert summarize(run)["warnings"] == []
