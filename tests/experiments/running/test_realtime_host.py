"""Runs on real processes, sockets and drivers."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from devices.readings import ImuReading
from experiments.running.still_images import camera_feed
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Status, Truth
from testbed.bus.peer import Bus
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.lab.process_table import lab_processes, publish_access
from testbed.recording.record_kinds import Applied
from tests.labs import assert_main_job
from tests.support import command, need_root, program, wait_for

pytestmark = pytest.mark.realtime

SHORT = "--set", "duration=2", "--set", "timeline=[{at: 0.5, service: request, position: {noise: 0.11}}]"


@pytest.fixture
def lab(tmp_path):
    (tmp_path / "inventory.yaml").write_bytes((TEMPLATE / "inventory.yaml").read_bytes())
    return open_lab(tmp_path / "inventory.yaml")


@pytest.mark.parametrize(
    ("seed", "real_lane"),
    [
        pytest.param(seed, lane, marks=[] if (seed, lane) == (0, True) else [pytest.mark.long])
        for seed in range(5)
        for lane in (False, True)
    ],
)
def test_the_main_job(tmp_path, request, seed, real_lane):
    lane = (
        ["--set", f"path={request.getfixturevalue('data')}/paths/roundabout_lane_two.json"]
        if real_lane
        else []
    )
    done = command("experiments.run", "degrade_gps", "--seed", seed, *lane, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert {file.name for file in folder.iterdir()} == {
        "manifest.json",
        "report.html",
        "run.mcap",
        "summary.json",
    }
    summary, run = json.loads((folder / "summary.json").read_text()), Run(folder)
    assert_main_job(summary)
    assert summary["lost_records"] == {} and summary["timing"]["round_trip_ms"]["p50"] > 0
    assert len(json.loads((folder / "manifest.json").read_text())["releases"]) == 7
    assert [applied.event.at for applied in run.messages(Applied)] == [6, 14, 29.9]
    assert all(time >= run.start + applied.event.at - 1e-5 for _, time, applied in run.of(Applied))
    for kind, rate in ((Truth, 120), (ImuReading, 100)):
        stamps = np.array([message.captured for message in run.messages(kind)]) - run.start
        assert ((stamps > 0) & (stamps < 30)).sum() == pytest.approx(30 * rate, rel=0.02)
    assert not list((tmp_path / ".testbed").iterdir())


def test_two_virtual_runs_share_a_machine(tmp_path):
    arguments = [sys.executable, "-m", "experiments.run", "degrade_gps", *SHORT]
    runs = [subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    for run in runs:
        said = run.communicate()[1]
        assert run.returncode == 0, said
    assert len(list(tmp_path.glob("runs/*/report.html"))) == 2


def test_agents_whose_clocks_are_1000_s_apart_agree_within_a_millisecond(lab):
    need_root("give a process its own monotonic clock")
    unshare, offsets, statuses = program("unshare", "util-linux"), {}, {}
    with ExitStack() as stack:
        for number, process in enumerate(lab_processes(lab, lab.state), 1):
            offsets[process.name] = 1000 * number
            shifted = [unshare, "--time", "--fork", "--monotonic", str(1000 * number), sys.executable]
            arguments = ["-m", process.module, process.link_into(lab.state / process.name), "--tethered"]
            stack.enter_context(subprocess.Popen([*shifted, *arguments], stdin=subprocess.PIPE))
        access = publish_access(lab, lab.state)
        with Bus(access, [Status]) as bus:
            wait_for(lambda: statuses.update(bus.receive(0.05)) or len(statuses) == 7, "every agent")
        done = command("experiments.run", "degrade_gps", *SHORT, "--out", "run", cwd=lab.folder)
        assert done.returncode == 0 and "deployed agents" in done.stderr, done.stderr
        statuses.clear()
        with Bus(access, [Status]) as bus:
            wait_for(lambda: statuses.update(bus.receive(0.05)) or len(statuses) == 7, "every agent")
    for name, status in statuses.items():
        assert status.clock_offset == pytest.approx(offsets["broker"] - offsets[name], abs=0.0005, rel=0)
    summary = json.loads((lab.folder / "run/summary.json").read_text())
    assert summary["phases"][0]["steps"] == 40 and summary["service"]["rmse"]["position"] < 0.1


def test_an_agent_that_cannot_start_is_named_with_its_last_words(lab):
    (lab.folder / "broken").mkdir()
    sabotage = "import sys\nif 'rsu1' in str(sys.orig_argv): sys.exit('no such camera library')"
    (lab.folder / "broken/sitecustomize.py").write_text(sabotage)
    path = os.pathsep.join([str(lab.folder / "broken"), *sys.path])
    done = command("experiments.run", "degrade_gps", "--out", "run", cwd=lab.folder, env={"PYTHONPATH": path})
    assert done.returncode == 1 and "rsu1 ended" in done.stderr and "no such camera library" in done.stderr
    assert json.loads((lab.folder / "run/summary.json").read_text())["status"] == "aborted"


def test_images_and_poses_come_through_the_agents(lab):
    with camera_feed(lab, "rsu1") as feed:
        first, _ = feed()
        second, bodies = wait_for(
            lambda: (fed := feed())[0].captured > first.captured and fed[1] and fed, "poses"
        )
    assert second.image.startswith((b"\xff\xd8", b"\x89PNG")) and second.intrinsics.width == 848
    assert bodies["vehicle2"].position[:2] == pytest.approx(
        lab.inventory.devices["vehicle2"].virtual.parked[:2], abs=0.01
    )


def test_a_safety_stop_in_the_virtual_lab_names_load_as_a_possible_cause(tmp_path):
    done = command("experiments.run", "degrade_gps", *SHORT, "--set", "margin=0.0001", cwd=tmp_path)
    assert done.returncode == 1 and "a busy machine" in done.stderr, done.stderr
