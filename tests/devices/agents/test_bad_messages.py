"""One faulty or hostile peer with a valid key must not bring down another, nor speak for it."""

import math
import subprocess
import sys

import msgspec
import pytest
from msgspec.structs import replace

from devices.agents.center import Center
from devices.readings import Body, MocapFrame
from experiments.report import write_report
from experiments.running.lab_connection import Connection
from experiments.running.realtime_host import RealTime
from experiments.storage.recorded_run import Run
from experiments.storage.run_folder import kinds_recorded_by, new_manifest, start_recording
from smc.messages import Measurement, MessageB, MessageC, Refusal
from testbed.bus.keys import Keyring
from testbed.bus.messages import Beacon, Fix, Records, Truth
from testbed.bus.peer import Bus
from testbed.geometry import Pose
from testbed.lab.process_table import lab_processes, publish_access
from testbed.recording.record_kinds import Ended, Estimate, Joined
from tests.labs import Rig, plan_of, shipped_lab
from tests.support import wait_for

SHORT = "degrade_gps", "duration=3", "timeline=[{at: 0, service: request}]"
WILD = [math.nan, math.inf, -1e200, 1e200]


def run_with(kind, source, **changes):
    """A run in which, from its first second on, `source` sends each message of this kind changed."""
    rig = Rig(plan_of(*SHORT)).run(1)
    deliver = rig.deliver

    def over_the_wire(sender, name, message):
        if sender == source and isinstance(message, kind):
            try:
                message = msgspec.msgpack.decode(
                    msgspec.msgpack.encode(replace(message, **changes)), type=kind
                )
            except msgspec.ValidationError:
                return
        deliver(sender, name, message)

    rig.deliver = over_the_wire
    return rig.run()


@pytest.mark.parametrize(
    "changes",
    [{"state": [1e200, 0, 0, 0]}, {"state": [0, 0, math.inf, 0]}, {"state": [0]}, {"spread": 1e200}],
    ids=str,
)
def test_a_wild_beacon_harms_no_observer(changes):
    assert run_with(Beacon, "target", **changes).director.ended.status == "completed"


@pytest.mark.parametrize("changes", [{"x": math.nan}, {"captured": math.inf}, {"variance": 0.0}], ids=str)
def test_a_wild_fix_counts_as_lost(changes):
    assert run_with(Fix, "mocap", **changes).director.ended.status == "completed"


@pytest.mark.parametrize("changes", [{"estimate": [math.nan] * 4}, {"covariance": [[1.0]]}], ids=str)
def test_a_malformed_answer_counts_as_missed_and_is_not_paid_for(changes):
    rig = run_with(MessageB, "center", **changes)
    assert rig.director.ended.status == "completed"
    assert all(step.missed and not step.payments for step in rig.of(Estimate)[25:])


def test_the_guard_ignores_a_car_that_the_lab_does_not_have():
    rig = Rig(plan_of(*SHORT)).run(1)
    rig.deliver("mocap", "runner", Truth(rig.now, 0, {"stranger": Pose()}))
    assert rig.run().director.ended.status == "completed"


def test_a_pose_from_motive_that_is_not_a_number_is_a_lost_one():
    rig = Rig(plan_of(*SHORT))
    while "mocap" not in rig.agents:
        rig.step()
    body = Body(1, "target", True, Pose((math.nan, 0.0, 0.0)))
    rig.deliver("/host", "mocap", MocapFrame(rig.now, 0, [body]))
    assert rig.run().director.ended.status == "completed"
    assert not rig.of(Truth)[0].cars


def test_the_smc_does_not_factor_a_huge_offer():
    rows = range(100)
    huge = Measurement(
        [[1.0, 0, 0, 0] for _ in rows], [[float(i == j) for i in rows] for j in rows], [0.0] * 100
    )
    outputs = Center(plan_of(*SHORT)).receive(0.0, "rsu1", MessageC("rsu1", "target", 1, 0.0, huge, 1.0))
    assert next(iter(outputs))[0] == Refusal("rsu1", "its measurement has more than 16 rows")


def test_an_agent_may_record_all_that_it_does():
    plan = plan_of(*SHORT, "snapshots=5")
    made = {
        (agent, type(record).__name__) for agent, _, record in Rig(plan).run().records if agent != "runner"
    }
    assert len(made) > 20 and all(kind in kinds_recorded_by(agent, plan) for agent, kind in made)


def new_recording(folder, plan):
    manifest = new_manifest(plan, backend="virtual", host="real time", inventory=None, scenario=None)
    return start_recording(folder, manifest)


def test_wild_records_do_not_cost_the_report(tmp_path):
    plan = plan_of(*SHORT)
    rig, recorder = Rig(plan).run(), new_recording(tmp_path, plan)
    for record in rig.records:
        recorder.add(*record)
    offer = rig.of(MessageC, "rsu1")[-1]
    for frame, value in enumerate(WILD):
        wild = replace(offer.measurement, y=[value, value])
        recorder.add("rsu1", 1.0, replace(offer, frame=-frame, measurement=wild))
    recorder.add("rsu1", 1.0, replace(offer, sensor="somebody"))
    recorder.add("target", 1.0, replace(rig.of(Estimate)[-1], state=[0.0]))
    recorder.add_encoded("rsu1", "MessageC", 1.0, b'{"sensor": "\xff"}')
    recorder.add_encoded("rsu1", "MessageC", 1.0, b'{"other": ' + b"[" * 200_000)
    recorder.close()
    summary = write_report(tmp_path)
    assert summary["overall"]["steps"] == 60 and "somebody" not in summary["cameras"]
    assert summary["cameras"]["rsu1"]["rmse"] < 0.1


def test_the_runner_survives_wild_batches_and_records_only_what_an_agent_may(tmp_path):
    lab, plan = shipped_lab(), plan_of(*SHORT)
    processes, access = lab_processes(lab, tmp_path), publish_access(lab, tmp_path)
    broker = [
        sys.executable,
        "-m",
        "testbed.broker",
        processes[0].link_into(tmp_path / "broker"),
        "--tethered",
    ]
    forged = [Ended("completed", None), Truth(1.0, 1, {}), Joined()]
    items = [(type(record).__name__, 1.0, msgspec.json.encode(record)) for record in forged]
    key = str(Keyring(tmp_path / "keys").file("rsu1"))
    with subprocess.Popen(broker, stdin=subprocess.PIPE), Bus(replace(access, key_file=key)) as rsu:
        recorder = new_recording(tmp_path, plan)
        host = RealTime("run", plan, Connection(access, processes, False), recorder, recorder.add)
        assert rsu.synchronize(30)
        rsu.send(Records("run", "wild", 2**64 - 1, 2**64 - 1, items))
        rsu.send(Records("run", "boot", 0, 0, items))

        def recorded():
            host.step()
            recorder.flush()
            return Run(tmp_path).of(Joined)

        wait_for(recorded, "the honest record")
        host.finish([])
    recorder.close()
    assert [type(record) for agent, _, record in Run(tmp_path).records if agent == "rsu1"] == [Joined]
