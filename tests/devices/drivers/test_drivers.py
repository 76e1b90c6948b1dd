"""Sensors, drives and IMUs of the lab's own, and the built-in range sensor."""

import math
import re
import threading
from contextlib import closing

import numpy as np
import pytest

from devices.drivers.opening import open_drive, open_imu
from devices.watchdog import Watchdog
from experiments.analysis.summary import summarize
from smc.messages import MessageC
from testbed.errors import InputError
from tests.plugin_labs import ANCHORS, TARGET, PluginLab
from tests.support import wait_for

SENSOR = """
from devices.drivers import Observation
class Mine:
    def __init__(self, device): pass
    def sense(self, scene):
        now, C = scene.captured, [[1, 0, 0, 0]]
        return [] if now < 1.5 else ANSWER
"""
CODEC = """
from devices.uart.twist import Twist
from devices.virtual.boards import TwistTwin
class Mine(Twist):
    twin, defaults = TwistTwin, {"word": "V"}
    def drive(self, speed, steering):
        assert speed < 0.4, "too fast"
        return super().drive(speed, steering).replace(b"V", self.options["word"].encode())
"""
WHOLE = """
from devices.drivers import ImuReading
class Mine:
    def __init__(self, device, log, exclusive=False):
        self.log = open(log, "x" if exclusive else "a", buffering=1)
    def command(self, speed, steering): print(speed, steering, file=self.log)
    def stop(self): print("stop", file=self.log)
    def poll(self, now): return [ImuReading(now, 0.5)]
"""


def whole(folder, extra=""):
    entry = f"{{driver: mine.py:Mine, options: {{log: {folder}/log{extra}}}"
    lab = PluginLab(
        folder, target=f"role: target, rigid_body: a, drive: {entry}}}, imu: {entry}, yaw_sign: -1}}"
    )
    return lab.write("mine.py", WHOLE)


def test_range_anchors_measure_in_three_dimensions_and_serve_the_car(tmp_path):
    run = PluginLab(tmp_path).run("duration: 5")
    offers = [offer for offer in run.messages(MessageC, "west") if offer.captured > run.start]
    places = run.truth("target", [offer.captured for offer in offers])[:, :2] - [-5, 1]
    errors = [offer.measurement.y[0] for offer in offers] - np.hypot(np.hypot(*places.T), 1)
    assert abs(np.nanmean(errors)) < 0.01 and np.nanvar(errors) == pytest.approx(0.0015, rel=0.25)
    service = summarize(run)["service"]
    assert service["rmse"]["position"] < 0.75 * service["onboard_rmse"]["position"]
    assert service["within_certified"]["position"] >= 0.95


def test_scripted_faults_prices_and_reach_apply_to_a_sensor(tmp_path):
    lab = PluginLab(tmp_path, west=ANCHORS["west"].replace("range,", "range, options: {reach: 2},"))
    events = "{at: 0, device: north, price: 7, camera: {bias: [0, 0.5], delay: 0.2}}"
    events += ", {at: 0, device: east, camera: {blind: true}}"
    run = lab.run(f"timeline: [{events}]", "duration: 1")
    late = [(time, offer) for _, time, offer in run.of(MessageC, "center") if time > run.start]
    assert {(o.sensor, o.cost, o.anchor, round(time - o.captured, 3)) for time, o in late[1:]} == {
        ("north", 7, (1, 3.2, 0.5), 0.2)
    }


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ("[][0]", "failed at mine.py:6: IndexError"),
        ("None", "gave nonsense at mine.py:4: it must return a list of Observation"),
        ("[Observation(now, 'target', [float('nan')], [[1]], C)]", "mine.py:4: its numbers must be finite"),
        ("[Observation(now, 'target', [1], [[0]], C)]", "mine.py:4: V is not positive definite"),
        ("[Observation(now, 'target', [1], [[1]], [[1, 0]])]", "mine.py:4: a row of C has 2 entries"),
        ("[Observation(now, 'target', [1], [[1]])]", "either `C` or the `anchor`"),
        ("[Observation(now, 'traget', [1], [[1]], C)]", "mine.py:4: there is no car 'traget'"),
        ("[Observation(now + 1e6, 'target', [1], [[1]], C)]", "on the clock of `now`"),
        (
            "[Observation(now, 'target', [1], [[1]], anchor=(x, 0, 0)) for x in range(3)]",
            "mine.py:4: it gave several Observations of target at one instant",
        ),
        ("(Observation(now, car, [1], [[1]], C) for car in ('target', None))", "Stack their rows"),
    ],
)
def test_a_sensor_that_fails_ends_the_run(tmp_path, answer, words):
    lab = PluginLab(tmp_path, north="role: rsu, sensor: {kind: mine.py:Mine}", east=None, west=None)
    rig = lab.write("mine.py", SENSOR.replace("ANSWER", answer)).rig()
    assert rig.director.ended.reason.startswith("on north, the sensor mine.py:Mine ")
    assert words in rig.director.ended.reason and rig.stops["target"] < 1.53


@pytest.mark.parametrize(("y", "cause"), [("now", "plugin"), ("1", None)])
def test_a_later_call_may_repeat_an_instants_observation_but_not_give_another(tmp_path, y, cause):
    lab = PluginLab(tmp_path, north="role: rsu, sensor: {kind: mine.py:Mine}", east=None, west=None)
    lab.write("mine.py", SENSOR.replace("ANSWER", f"[Observation(0, 'target', [{y}], [[1]], C)]"))
    assert lab.rig().director.ended.cause == cause


def test_a_codec_in_a_file_takes_text_options_and_is_stopped_when_it_fails(tmp_path):
    drive = "drive: {driver: boards/mine.py:Mine, port: a, options: {word: ' V'}}"
    lab = PluginLab(tmp_path, target=f"role: target, rigid_body: a, {drive}").write("boards/mine.py", CODEC)
    rig = lab.rig()
    assert rig.director.ended.reason.endswith("mine.py:Mine failed at mine.py:6: AssertionError: too fast")
    assert rig.stops["target"] > rig.director.start + 0.2
    assert rig.director.ended.cause == "plugin" and abs(rig.car().speed) < 0.05


def test_in_the_virtual_lab_ours_stand_in_for_drivers_with_no_port(tmp_path):
    rig = whole(tmp_path).rig()
    assert rig.director.ended.status == "completed" and not (tmp_path / "log").exists()


def test_a_whole_driver_is_clamped_and_its_readings_are_checked(tmp_path):
    device = whole(tmp_path).lab.inventory.devices["target"]
    drive = open_drive(device)
    drive.command(9, -9)
    drive.command(math.nan, 0)
    assert (tmp_path / "log").read_text() == "2.0 -0.7\nstop\n"
    assert drive.poll(1.0) == [] and "list of DriveReading" in drive.reports(1.0)[0].failure
    assert "mine.py:7" in drive.problem and not drive.reports(9.0) and drive.problem is None
    assert [reading.yaw for reading in open_imu(device).poll(1.0)] == [-0.5]


@pytest.mark.slow
def test_the_watchdog_stops_a_whole_driver_through_an_instance_of_its_own(tmp_path):
    with closing(Watchdog(whole(tmp_path).lab.inventory.devices["target"])) as dog:
        assert dog.failure is None and (tmp_path / "log").read_text() == ""
        dog.feed(moving=True)
        wait_for(lambda: (tmp_path / "log").read_text() == "stop\n", "the stop")
    with closing(Watchdog(whole(tmp_path, ", exclusive: true").lab.inventory.devices["target"])) as dog:
        assert re.search(r"could not stop the car, since .* mine.py:4: FileExistsError", dog.failure)


SLOW_STANDBY = """
    @staticmethod
    def standby(device, log): return Standby(log)
class Standby:
    def __init__(self, log): self.log = log
    def stop(self): return True
    @property
    def problem(self): return open(self.log).read()
"""


@pytest.mark.slow
def test_no_car_drives_before_its_watchdog_can_reach_it(tmp_path, monkeypatch):
    lab = whole(tmp_path).write("mine.py", WHOLE + SLOW_STANDBY)
    (log := tmp_path / "log").write_text("it is not\nconnected")
    with closing(Watchdog(lab.lab.inventory.devices["target"])) as dog:
        assert dog.arm() is None, "while the car itself is missing, the run names that instead"
        threading.Timer(0.5, log.write_text, [""]).start()
        assert dog.arm(car_answers=True) is None and dog.failure is None
        log.write_text("it is cut off")
        wait_for(lambda: dog.failure, "the news")
        monkeypatch.setattr("devices.watchdog.SLOWEST_START", 0.1)
        assert dog.arm(car_answers=True) == "the watchdog could not stop the car, since it is cut off"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("role: rsu, sensor: {kind: range}", "needs `position`"),
        ("role: rsu, sensor: {kind: uwb}", "there is no sensor 'uwb'; choose from range"),
        ("role: rsu, sensor: {kind: gone.py:Mine}", "cannot read"),
        ("role: rsu, sensor: {kind: range, position: [0, 0, 1], options: {far: 1}}", "it has reach, bias"),
        ("role: vehicle, rigid_body: b, sensor: {kind: range, position: [0, 0, 1]}", "goes on an rsu"),
        ("role: vehicle, rigid_body: b, drive: {driver: kmc}", "missing key `port`"),
        (
            "role: vehicle, rigid_body: b, drive: {driver: vesc, port: a, options: {erpm_gain: 4 k}}",
            "a number",
        ),
        (TARGET.replace("body: target", "body: b") + ", kinematics: differential", "`twist` can"),
    ],
)
def test_a_mistake_in_the_inventory_is_explained(tmp_path, entry, message):
    with pytest.raises(InputError, match=message):
        PluginLab(tmp_path, north=entry).plan()
