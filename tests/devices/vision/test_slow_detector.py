"""A `hardware` lab, wired to the virtual world, whose driving observer has a very slow detector."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from devices.readings import Sightings
from devices.virtual.wires import WiredWorld
from devices.vision.camera_link import WARMING_UP
from experiments.running.director import Director
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Prepare, Progress
from testbed.deploy.answers import survey
from testbed.lab.process_table import lab_processes, publish_access
from testbed.recording.record_kinds import DriveCommand, Health
from tests.devices.vision.support import write_onnx
from tests.labs import plan_of, shipped_lab
from tests.namespaces import Sshd
from tests.support import wait_for
from tests.testbed.deploy.labs import Site

CARS = ("target", "vehicle1")
# Added to the lab's copy of the detectors. Like native code, it holds the interpreter while it waits.
SLOWLY = """
import ctypes
_quickly = open_detector

def open_detector(settings, folder):
    Path({pid_file!r}).write_text(str(os.getpid()))
    ctypes.PyDLL(None).sleep({load})
    find_cars = _quickly(settings, folder)
    return lambda image: (ctypes.PyDLL(None).usleep(300_000), find_cars(image))[1]
"""


@contextlib.contextmanager
def slow_lab(folder, data, load):
    """The site, not yet started."""
    with Site(folder / "lab") as site:
        lab = shipped_lab()
        world = WiredWorld(lab.inventory.devices, "127.0.0.1", time.monotonic())
        world.reset(plan_of("degrade_gps"), time.monotonic())
        site.callback(world.close)
        with (site.folder / "devices/vision/detectors.py").open("a") as code:
            code.write(SLOWLY.format(pid_file=str(site.folder / "camera.pid"), load=load))
        write_onnx(site.folder / "cars.onnx", [[160], [120], [8], [8], [0.9]], size=(240, 320))
        devices = {name: site.inventory["devices"][name] | {"host": "127.0.0.1"} for name in CARS}
        for name, device in devices.items():
            device["drive"]["port"] = f"socket://127.0.0.1:{world.wires.drives[name]}"
        devices["target"]["imu"]["port"] = f"socket://127.0.0.1:{world.wires.imus['target']}"
        devices["vehicle1"]["camera"]["recording"] = str(data / "realsense/single_depth_color_640x480.bag")
        devices["vehicle1"] |= {"platform": "linux", "detector": {"driver": "onnx", "weights": "cars.onnx"}}
        site.inventory |= {"backend": "hardware", "devices": devices}
        site.inventory["optitrack"]["command_port"] = world.wires.motive
        site.save()

        def turn():
            while not over.is_set():
                select.select(world.filenos(), [], [], max(0, world.world.wake - time.monotonic()))
                list(world.poll(time.monotonic()))

        over, thread = threading.Event(), threading.Thread(target=turn)
        thread.start()
        site.callback(lambda: (over.set(), thread.join()))
        yield site, world.world.cars["vehicle1"]


def drive_through_a_restart(site, car, duration):
    """The camera's process is killed two seconds in, so the car also drives while the model loads."""
    flags = ("--set", f"duration={duration}", "--set", "timeline=[]", "--out", "run")
    with site.spawn("experiments.run", "degrade_gps", *flags) as runner:
        wait_for(lambda: car.speed > 0.1 or runner.poll() is not None, "the observer to drive", 90)
        time.sleep(2)
        os.kill(int((site.folder / "camera.pid").read_text()), signal.SIGKILL)
        assert runner.wait(120) == 0, runner.stderr.read()
    run = Run(site.folder / "run")
    steps = np.array([at for _, at, _ in run.of(DriveCommand, "vehicle1")]) - run.start
    due = steps / run.plan.dt - 0.499  # a vehicle's steps lie between the targets'
    assert set(np.floor(due).astype(int)) >= set(range(round(duration / run.plan.dt)))
    frames = np.array([at for _, at, _ in run.of(Sightings, "vehicle1")]) - run.start
    assert np.median(np.diff(frames)) == pytest.approx(0.3, abs=0.1) and frames[-1] > duration - 1
    assert WARMING_UP in [health.problem for health in run.messages(Health, "vehicle1")]


@pytest.mark.realtime
def test_a_driving_observer_misses_no_step_while_its_detector_loads_and_runs(tmp_path, data):
    with slow_lab(tmp_path, data, load=2) as (site, car):
        lab = site.lab
        publish_access(lab, lab.state)
        for process in lab_processes(lab, lab.state):
            command = [sys.executable, "-m", process.module, process.link_into(tmp_path / process.name)]
            child = site.enter_context(subprocess.Popen(command, cwd=site.folder))
            site.callback(child.terminate)
        wait_for(lambda: "vehicle1" in survey(lab, CARS), "the agents")
        drive_through_a_restart(site, car, duration=10)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_detector_that_takes_40_s_to_load_is_deployed_and_waited_for(tmp_path, data):
    with slow_lab(tmp_path, data, load=40) as (site, car):
        site.place(dict.fromkeys(CARS, site.enter_context(Sshd(tmp_path / "host"))))
        site.inventory["backend"] = "hardware"
        site.save()
        deployed = site.fab("deploy")
        assert WARMING_UP in deployed.stdout + deployed.stderr
        drive_through_a_restart(site, car, duration=50)
        site.fab("stop")
        assert not Path("/proc", (site.folder / "camera.pid").read_text()).exists()


@pytest.mark.parametrize(("loaded", "given_up"), [(0, 20), (45, 60), (999, 180)])
def test_a_run_waits_for_a_detector_that_is_warming_up_but_not_for_ever(loaded, given_up):
    director = Director(Prepare("run", 0.0, plan_of("degrade_gps")), ["rsu1"])
    for now in range(200):
        need = f"camera frames ({WARMING_UP[:-1]})" if now < loaded else "camera frames"
        list(director.receive(now, "rsu1", Progress("run", need, None)))
        list(director.tick(now))
        if director.ended:
            break
    assert now == given_up and f"not ready after {given_up} s" in director.ended.reason
