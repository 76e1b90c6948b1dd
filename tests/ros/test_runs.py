"""A ROS 2 lab under each profile, deployed over SSH: doctor, `degrade_gps`, and every stop."""

import json
import os
import signal
import time
from contextlib import suppress
from statistics import median

import pytest

from tests.namespaces import Sshd
from tests.ros.labs import SETUP, StandIn, child_of
from tests.support import wait_for
from tests.testbed.deploy.labs import PYTHON, Site

pytestmark = pytest.mark.ros

KILL, FREEZE = signal.SIGKILL, signal.SIGSTOP
ROS2 = {"driver": "ros2"}
CAMERA = {"kind": "ros2", "options": {"topic": "/camera/target", "latency": 0.04}}
BEACON = {"kind": "ros2", "position": [0, 2, 0.5], "options": {"topic": "/uwb/range"}}
LABS = {
    "f1tenth": (
        {"profile": "f1tenth", "domain": 42},
        {"target": {"role": "target", "rigid_body": "target", "drive": ROS2, "imu": ROS2}},
    ),
    "kaist": (
        {"profile": "kaist"},
        {
            "target": {"role": "target", "rigid_body": "CAV_01", "drive": ROS2},
            "beacon": {"role": "rsu", "sensor": BEACON},
        },
    ),
}


@pytest.fixture(scope="module")
def sshd(island, tmp_path_factory):
    with Sshd(tmp_path_factory.mktemp("ssh"), island) as server:
        yield server


@pytest.fixture(scope="module")
def site(island, sshd, tmp_path_factory):
    with Site(tmp_path_factory.mktemp("ros") / "lab", island) as site:
        yield site


@pytest.fixture(scope="class")
def car(request, island, sshd, site):
    """The class's stand-in, with `site` deployed beside it. `doctor` is what was found before that."""
    ros, devices = LABS[profile := request.cls.profile]
    host = {"host": island.address, "ssh": sshd.login | {"python": PYTHON}}
    devices = {
        name: device | host
        for name, device in (devices | {"camera": {"role": "rsu", "sensor": CAMERA}}).items()
    }
    site.inventory |= {
        "backend": "hardware",
        "ros": ros | {"setup": str(SETUP)},
        "optitrack": ROS2,
        "devices": devices,
    }
    site.roots |= dict.fromkeys(devices, sshd.home / "smc-testbed")
    site.save()
    site.fill_wheelhouses()
    with StandIn(island, profile, ros.get("domain", 100), site.folder) as node:
        if profile == "f1tenth":
            node.doctor, node.heard_from_doctor = site.fab("doctor").stdout, node.heard("command")
        site.fab("deploy")
        os.sync()  # writing the new venvs out later can stall a virtual machine in mid-run
        yield node
        site.fab("stop")


def drive_off(site, car, out):
    """Start a run, and return once the car is well under way."""
    began = time.monotonic()
    run = site.spawn("experiments.run", "degrade_gps", "--out", out)
    wait_for(
        lambda: sum(speed > 0.3 for _, speed, _ in car.heard("command", began)) > 5 or run.poll() is not None,
        "the car to drive",
        timeout=60,
    )
    assert run.poll() is None, "".join(run.communicate())
    return run


def first_stop(car, since):
    """How long after that time the stop came. Only the one command that was in hand may follow it."""
    commands = car.heard("command", since)
    stops = [at for at, speed, _ in commands if not speed]
    assert stops and sum(bool(speed) for at, speed, _ in commands if at > stops[0]) <= 1, commands
    assert not commands[-1][1]
    return stops[0] - since


def degrade_gps(site, car, tmp_path):
    """Check all that holds under both profiles, and give the service's figures."""
    began = time.monotonic()
    site.python("experiments.run", "degrade_gps", "--out", tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    service = summary["service"]
    print(
        {
            key: service[key]
            for key in ("rmse", "onboard_rmse", "within_requested", "level_met", "deadline_misses")
        }
    )
    assert (summary["status"], summary["reason"]) == ("completed", None)
    assert summary["phases"][0]["rmse"]["position"] < 0.025
    assert service["rmse"]["position"] <= 0.75 * service["onboard_rmse"]["position"]
    assert service["within_requested"]["position"] >= 0.95
    assert max(service["certified_median"][axis] for axis in "xy") <= 0.13

    # The lab's own node got the estimate, of the rear axle, and its bound.
    estimates, bounds = car.heard("estimate", began), car.heard("certified", began)
    assert min(len(estimates), len(bounds)) > 570
    print(error := median(error for _, error, *_ in estimates[:110]))
    assert error < 0.04  # half a wheelbase is 0.085
    assert 0 < median(age for _, _, age, *_ in estimates) < 0.05
    assert all(frame == "world" and min(variances) > 0 for *_, frame, variances in estimates)
    assert median(x for _, x, *_ in bounds[-250:]) == pytest.approx(service["certified_median"]["x"], rel=0.2)

    # Between runs the car is the lab's.
    ended = time.monotonic()
    time.sleep(1)
    assert not car.heard("command", ended)
    return service


def agent_of(site):
    supervisor = json.loads((site.service("target").folder / "running.json").read_text())["pid"]
    return child_of(supervisor, "devices.agents")


def time_to_stop(site, car, victims, how, tmp_path):
    """Send that signal to the target's agent, its bridge or both, while the car drives."""
    with drive_off(site, car, tmp_path / "run") as run:
        agent = agent_of(site)
        pids = [
            pid
            for name, pid in {"agent": agent, "bridge": child_of(agent, "bridge.py")}.items()
            if name in victims
        ]
        struck = time.monotonic()
        for pid in pids:
            os.kill(pid, how)
        time.sleep(1)
        for pid in pids if how == FREEZE else ():  # and what they had yet to pass on stays unsaid
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)
        said = "".join(run.communicate())
    print(f"{victims}, {how.name}: {(delay := first_stop(car, struck)):.3f} s")
    assert run.returncode, said
    assert victims != "bridge" or "ROS 2 bridge" in said or "drive board" in said, said
    return delay


class TestF1tenth:
    profile = "f1tenth"

    def test_degrade_gps(self, site, car, tmp_path):
        assert degrade_gps(site, car, tmp_path)["level_met"] >= 0.95

    @pytest.mark.parametrize(("victims", "how"), [("agent", KILL), ("bridge", FREEZE)])
    def test_the_stop_is_on_the_topic_in_time(self, site, car, victims, how, tmp_path):
        assert time_to_stop(site, car, victims, how, tmp_path) < 0.5

    def test_the_watchdog_replaces_its_own_bridge_and_stops_the_car_alone(self, site, car, tmp_path):
        os.kill(child_of(child_of(agent_of(site), "devices.watchdog"), "bridge.py"), KILL)
        assert time_to_stop(site, car, "agent and bridge", FREEZE, tmp_path) < 0.5

    def test_a_pose_topic_that_falls_silent_stops_the_car_and_is_named(self, site, car, tmp_path):
        with drive_off(site, car, tmp_path / "run") as run, car.silenced("/vrpn_mocap/target/pose"):
            struck = time.monotonic()
            said = "".join(run.communicate())
        assert first_stop(car, struck) < 0.6
        assert "/vrpn_mocap/target/pose is silent" in said and "Motive" not in said, said

    def test_doctor_goes_through_each_topic_and_deploy_refuses_a_host_without_ros(self, site, car):
        assert not car.heard_from_doctor
        for finding in (
            "rclpy runs on",
            "/drive reaches f1tenth",
            "ahead of this machine's clock",
            "it has no stamps",
        ):
            assert finding in car.doctor
        assert "waits for a first command" in car.doctor
        with site.changed(
            site.inventory["devices"]["target"], imu=ROS2 | {"options": {"topic": "/sensors/imu"}}
        ):
            found = site.fab("doctor", "--only", "target", status=1).stdout
        assert "/sensors/imu is silent, for its name" in found and "there is /sensors/imu/raw" in found
        with site.changed(site.inventory["devices"]["target"], ros={"setup": []}):
            assert "No module named 'rclpy'" in site.fab("deploy", "--only", "target", status=1).stderr


class TestKaist:
    profile = "kaist"

    def test_degrade_gps_with_no_claim_about_a_speed_that_nothing_measures(self, site, car, tmp_path):
        service = degrade_gps(site, car, tmp_path)
        assert service["level_met"] == 0 and 0.35 < service["certified_median"]["speed"] < 1.5

    @pytest.mark.parametrize(("victims", "how"), [("agent", FREEZE), ("bridge", KILL)])
    def test_the_stop_is_on_the_topic_in_time(self, site, car, victims, how, tmp_path):
        assert time_to_stop(site, car, victims, how, tmp_path) < 0.5
