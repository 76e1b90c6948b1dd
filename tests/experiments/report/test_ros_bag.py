import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from rosbags.highlevel import AnyReader
from rosbags.interfaces import QosDurability

from experiments.report.ros.bag import write_bag
from experiments.report.ros.messages import ros_names
from experiments.report.subject import Subject
from experiments.trajectories import compare, read_trajectory
from testbed.errors import InputError
from testbed.recording.record_kinds import Ended, Estimate
from tests.experiments.report.made import circling, estimate, plan, truth, write
from tests.support import command


def contents(bag):
    """Each topic's messages, and its QoS."""
    with AnyReader([bag]) as reader:
        found = {connection.topic: [] for connection in reader.connections}
        for connection, _, data in reader.messages():
            found[connection.topic].append(reader.deserialize(data, connection.msgtype))
        return found, {c.topic: c.ext.offered_qos_profiles for c in reader.connections}


@pytest.fixture(scope="module")
def bag(reported, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bag")
    write_bag(Subject(reported[0]), folder)
    return folder


def test_evo_gets_the_summary_s_rmse_from_the_bag(reported, bag, tmp_path):
    evo = [Path(sys.executable).with_name("evo_ape"), "bag2", bag, "/target/truth", "/target/estimate"]
    said = subprocess.run(evo, env={"HOME": tmp_path}, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"rmse\s+(\S+)", said)[1]) == approx(
        reported[1]["overall"]["rmse"]["position"], rel=1e-3
    )


def test_the_command_line_reads_its_own_bag_by_topic(reported, bag):
    topics = "--truth-topic", "/tf:target/base_link", "--estimate-topic", "/target/estimate"
    done = command("experiments.report", "--truth", bag, "--estimate", bag, *topics, "--json")
    assert json.loads(done.stdout)["rmse"] == approx(reported[1]["overall"]["rmse"]["position"], rel=0.01)


def test_the_scene_is_whole_and_every_shape_has_a_frame(reported, bag):
    found, qos = contents(bag)
    links = [link for topic in ("/tf", "/tf_static") for link in found[topic][0].transforms]
    frames = {"map", *(link.child_frame_id for link in links)}
    shapes = {shape.ns: shape for shape in found["/scene"][-1].markers}
    assert {
        "arena",
        "target/path",
        "target/car",
        "vehicle2/car",
        "rsu1/view",
        "vehicle1/view",
    } <= shapes.keys()
    assert {thing.header.frame_id for thing in (*shapes.values(), *links)} <= frames
    assert len(found["/scene"]) >= 6 and qos["/tf_static"][0].durability == QosDurability.TRANSIENT_LOCAL
    step, odometry = Subject(reported[0]).run.messages(Estimate)[-1], found["/target/estimate"][-1]
    certified, requested = found["/target/boxes"][-1].markers
    assert (certified.scale.x, certified.pose.position.y) == approx((2 * step.certified[0], step.state[1]))
    assert requested.points[0].y == step.requested[1] and found["/target/boxes"][0].markers[1].action == 2
    assert odometry.pose.covariance[[0, 1, 35]] == approx(np.array(step.covariance)[[0, 0, 2], [0, 1, 2]])


def test_any_names_give_valid_topics_which_the_layout_shows(tmp_path):
    odd = plan(targets=("1st car", "car-b", "car_b"))
    write_bag(Subject(write(tmp_path / "run", circling(odd), odd)), tmp_path / "bag")
    found, _ = contents(tmp_path / "bag")
    assert all(re.fullmatch(r"(/[A-Za-z](_?[A-Za-z0-9])*)+", topic) for topic in found)
    assert ros_names(odd.targets) == {"1st car": "device_1st_car", "car-b": "car_b_2", "car_b": "car_b"}
    shown = set(re.findall(r'"(/[\w/]+)', (tmp_path / "bag/layout.json").read_text()))
    assert {"/scene", "/car_b_2/boxes", "/device_1st_car/error"} <= shown <= found.keys()
    pair = (read_trajectory(tmp_path / "bag", topic=f"/car_b/{kind}") for kind in ("truth", "estimate"))
    assert compare(*pair).rmse == approx(0.05)


def test_a_run_that_never_began_has_a_scene_and_no_bag_is_overwritten(tmp_path):
    subject = Subject(write(tmp_path / "run", [], plan(), Ended("aborted", "no answer"), started=False))
    write_bag(subject, tmp_path / "new/bag")
    assert list(contents(tmp_path / "new/bag")[0]) == ["/scene"]
    with pytest.raises(InputError, match="never overwritten"):
        write_bag(subject, tmp_path / "new/bag")


@pytest.mark.parametrize("tracked", [True, False])
def test_the_layout_looks_at_where_the_car_went(tmp_path, tracked):
    records = [estimate(0, (40, 10, 0, 0)), estimate(0.25, (44, 12, 0, 0))]
    records += [truth(0, 40, 10), truth(0.25, 44, 12)] * tracked
    write_bag(Subject(write(tmp_path / "run", records, plan())), tmp_path / "bag")
    view = json.loads((tmp_path / "bag/layout.json").read_text())["configById"]["3D!lab"]["cameraState"]
    assert view["targetOffset"] == [42, 11, 0] and 4 < view["distance"] < 12
