"""Plug-ins on agents that are deployed over SSH."""

import hashlib
import json
import shutil

import pytest

from tests.namespaces import Sshd
from tests.support import ROOT, wait_for
from tests.testbed.deploy.labs import Site, started

pytestmark = pytest.mark.realtime

SCENARIO = """
duration: 2.5
level: 3
estimator: examples/ukf.py:Ukf
controller: {name: examples/careful.py:Careful, options: {grip: 2}}
selector: examples/fair_share.py:FairShare
timeline: [{at: 0, position: {noise: 0.11}, service: request}]
"""
# A lab with no OptiTrack and no serial port. Its car is a file that holds the time, x and speed of a command.
HARDWARE = """
import json, os, time
from devices.drivers import Body, DriveReading, ImuReading, MocapFrame, Observation, Pose

def place(file, now):
    with open(file) as stream:
        since, x, speed = json.load(stream)
    return x + speed * (now - since)

class Drive:
    def __init__(self, device, file):
        self.file = file
    def command(self, speed, steering):
        if os.path.exists(self.file + ".jammed") and place(self.file, time.monotonic()) > 0.3:
            raise OSError("the link is down")
        self.set(speed)
    def stop(self):
        self.command(0.0, 0.0)
    def set(self, speed):
        with open(draft := f"{self.file}.{os.getpid()}", "w") as stream:
            json.dump([now := time.monotonic(), place(self.file, now), speed], stream)
        os.replace(draft, self.file)
    def poll(self, now):
        return [DriveReading(now)]
    @staticmethod
    def standby(device, file):
        spare = Drive(device, file)
        spare.stop = lambda: spare.set(0.0)
        return spare

class Imu:
    def __init__(self, device, context):
        self.context = context
    def poll(self, now):
        self.context.record(temperature=21.5)
        return [ImuReading(now, 1.0)]

class Poses:
    def __init__(self, config, file):
        self.file, self.frame, self.last = file, 0, 0.0
    def poll(self, now):
        if now - self.last < 0.008:
            return []
        self.frame, self.last = self.frame + 1, now
        pose = Pose.planar(place(self.file, now), 0, 0)
        return [MocapFrame(now, self.frame, [Body(1, "target", True, pose)])]

class Tag:
    def __init__(self, device, file):
        self.file = file
    def poll(self, now):
        return [Observation(now, None, [place(self.file, now)], [[1e-4]], [[1, 0, 0, 0]])]
"""


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    with Sshd(tmp_path_factory.mktemp("sshd")) as server:
        yield server


def run(site, out, *flags, status=0):
    site.python("experiments.run", "s.yaml", *flags, "--out", out, status=status)
    return json.loads((site.folder / out / "summary.json").read_text())


def test_the_examples_are_shipped_a_hang_is_ended_and_an_older_copy_is_refused(tmp_path, sshd):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "s.yaml").write_text(SCENARIO)
    (tmp_path / "stuck.py").write_text("import time\ndef pick(problem): time.sleep(600)")
    with Site(tmp_path).place(dict.fromkeys(["target", "rsu1"], sshd)) as site:
        radar = {"kind": "examples/radar.py:Radar", "position": [0, 2.5, 0.3]}
        site.inventory["devices"]["rsu1"] |= {"camera": None, "detector": None, "sensor": radar}
        site.save()
        site.fab("deploy")
        hung = run(site, "hung", "--selector", "stuck.py:pick", "--set", "duration=30", status=1)
        assert hung["reason"].startswith("on center, the selector stuck.py:pick failed at stuck.py:2: Hung")
        first = run(site, "first")
        assert (first["backend"], first["status"]) == ("bench", "completed") and first["ledger"]["rsu1"] > 0
        assert {name.rpartition(".")[0] for name in first["recorded"]} == {
            f"target.{kind}" for kind in ("estimator", "controller", "selector")
        }
        ukf = tmp_path / "examples/ukf.py"
        manifest = json.loads((tmp_path / "first/manifest.json").read_text())
        assert (
            manifest["plan"]["plugins"]["estimator"]["sha256"] == hashlib.sha256(ukf.read_bytes()).hexdigest()
        )

        ukf.write_text(ukf.read_text().replace("record(offset=", "record(edited="))
        refused = run(site, "refused", status=1)
        assert "on target, the estimator examples/ukf.py:Ukf is out of date" in refused["reason"]
        assert "fab deploy" in refused["reason"] and refused["overall"]["steps"] == 0
        assert started(site.fab("deploy")) == ["center", "target"]
        assert "target.estimator.edited" in run(site, "second")["recorded"]


def test_a_real_lab_of_plug_ins_drives_and_its_watchdog_stops_a_drive_that_fails(tmp_path, sshd):
    (tmp_path / "rig.py").write_text(HARDWARE)
    (tmp_path / "s.yaml").write_text(f"duration: 2.5\npath: [[0, 0], [4, 0]]\n{SCENARIO.splitlines()[-1]}")
    (car := tmp_path / "car.json").write_text("[0, 0, 0]")
    options = {"options": {"file": str(car)}}
    with Site(tmp_path).place(dict.fromkeys(["target", "rsu1"], sshd)) as site:
        site.inventory |= {"backend": "hardware", "optitrack": {"driver": "rig.py:Poses", **options}}
        devices = site.inventory["devices"]
        devices["target"] |= {"drive": {"driver": "rig.py:Drive", **options}, "imu": {"driver": "rig.py:Imu"}}
        devices["rsu1"] |= {"camera": None, "detector": None, "sensor": {"kind": "rig.py:Tag", **options}}
        site.save()
        site.fab("deploy")
        summary = run(site, "sound")
        assert json.loads(car.read_text())[1:] == [pytest.approx(1.1, abs=0.25), 0]
        assert summary["service"]["rmse"]["x"] < 0.5 * summary["service"]["onboard_rmse"]["x"]
        assert summary["recorded"]["target.imu.temperature"]["last"] == 21.5

        car.write_text("[0, 0, 0]")
        (tmp_path / "car.json.jammed").touch()
        reason = run(site, "jammed", status=1)["reason"]
        assert reason == "on target, the drive rig.py:Drive failed at rig.py:15: OSError: the link is down"
        wait_for(lambda: json.loads(car.read_text())[2] == 0, "the watchdog's stop", timeout=1)
        assert json.loads(car.read_text())[1] < 0.6
