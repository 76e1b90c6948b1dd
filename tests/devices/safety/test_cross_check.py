"""Each broken source stops the car soon and is named, and nothing sound or scripted ever does."""

import math
from itertools import count

import pytest
from msgspec.structs import replace

from devices.agents.peripherals import Peripherals
from devices.readings import DriveReading, MocapFrame
from experiments.planning.scenario import shipped_scenarios
from testbed.geometry import Pose
from testbed.recording.record_kinds import Notice
from testbed.schema.inventory import Drive, Placement, Safety, VirtualCar
from tests.labs import Rig, lone_car, plan_of, replace_inventory


def rig_of(*settings, flaws=None, **device):
    return Rig(
        plan_of(
            "degrade_gps", "duration=8", "timeline=[]", "cars={}", *settings, lab=lone_car(flaws, **device)
        )
    )


def stopped(rig, since=0.0):
    """The reason, and how far the car really went from that time on."""
    car, way = rig.run(since).car(), 0.0
    while rig.director.stage != "done":
        before = car.x, car.y
        rig.step()
        way += math.dist(before, (car.x, car.y))
    assert rig.director.ended.cause == "safety" and abs(car.speed) < 0.06
    assert "safety.hold" not in rig.director.ended.reason or "no ground truth" in rig.director.ended.reason
    assert rig.director.ended.disagreed == ("disagree" in rig.director.ended.reason)
    return rig.director.ended.reason, way


FLAWS = {
    "reversed IMU": ({"imu_reversed": True}, "IMU is likely reversed: change the sign of `imu.yaw_sign`"),
    "reversed steering": (
        {"steering_gain": -1},
        "steering is likely reversed: change the sign of `servo_gain`",
    ),
    "servo off": ({"steering_gain": 0}, "servo is likely off"),
    "stalled motor": ({"speed_gain": 0}, "motor is likely stalled"),
    "dead band": ({"dead_band": 0.8}, "below its dead band"),
    "reversed motor": ({"speed_gain": -1}, "motor is reversed"),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 10))])
@pytest.mark.parametrize(("flaws", "cause"), FLAWS.values(), ids=FLAWS)
def test_a_flawed_car_is_stopped_within_40_cm_and_its_flaw_named(flaws, cause, seed):
    reason, way = stopped(rig_of(f"seed={seed}", flaws=flaws))
    print(f"{way:.2f} m")
    assert "ground truth and target" in reason and "disagree" in reason and cause in reason
    assert way <= 0.4


@pytest.mark.parametrize(
    ("fault", "at", "cause"),
    [
        ("frozen", 0, "rigid body is likely stuck"),
        ("frozen", 2, "rigid body is likely stuck"),
        ("edit_mode", 2, "Edit mode"),
        ("wrong_up_axis", 0, "`optitrack.up_axis`"),
    ],
)
def test_a_fault_of_motive_stops_the_car_within_40_cm(fault, at, cause):
    reason, way = stopped(rig_of(f"timeline=[{{at: {at}, mocap: {{{fault}: true}}}}]"), at)
    print(f"{way:.2f} m")
    assert cause in reason and way <= 0.4
    assert fault != "frozen" or reason.startswith("ground truth and target disagree")


@pytest.mark.parametrize(
    ("path", "starts"),
    [
        ("roundabout", False),
        ("[[-3, -2], [3, -2]]", False),
        ("{shape: circle, yaw: 1.5708, centre: [0, 1]}", True),
    ],
)
def test_an_up_axis_that_is_wrong_from_the_outset_is_named(path, starts, monkeypatch):
    monkeypatch.setattr("experiments.running.director.READY_TIMEOUT", 2)
    rig = rig_of(f"path={path}")
    rig.car().fault = replace(rig.car().fault, wrong_up_axis=True)
    assert "`optitrack.up_axis`" in rig.run().director.ended.reason
    assert bool(rig.stops) == starts


@pytest.mark.parametrize("hold", [0, 2])
def test_an_up_axis_that_changes_during_a_run_is_named(hold):
    lab = replace_inventory(lone_car(), safety=Safety(hold=hold))
    fault = "timeline=[{at: 1, mocap: {wrong_up_axis: true}}]"
    rig = Rig(plan_of("degrade_gps", "path=[[-3, -2], [3, -2]]", "cars={}", fault, lab=lab))
    reason, way = stopped(rig, 1)
    assert "`optitrack.up_axis`" in reason and "marker pattern" not in reason and way <= 0.4


def test_a_spare_body_that_stands_on_the_path_is_not_taken_for_the_car():
    rig = rig_of()
    car, spare = rig.car(), rig_of().car()
    car.body = spare.body
    reason, way = stopped(rig)
    assert "`rigid_body`" in reason and way <= 0.4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda car: setattr(car.imu, "emit", lambda yaw, emit=car.imu.emit: emit(1.0)),
            "IMU is likely stuck",
        ),
        (lambda car: miscount(car.board, lambda speed: 0.0), "encoder has failed"),
        (lambda car: miscount(car.board, lambda speed: -abs(speed)), "counts backwards"),
        (lambda car: setattr(car, "flaws", VirtualCar(speed_gain=0)), "likely stalled"),
    ],
)
def test_a_part_that_breaks_on_the_way_is_named(change, cause):
    rig = rig_of().run(2)
    change(rig.car())
    assert cause in stopped(rig, 2)[0]


@pytest.fixture
def no_encoder(monkeypatch):
    """Its drive gives signs of life with no speed in them, as a KAIST car's does."""

    def poll(self, now, poll=Peripherals.poll):
        return [replace(one, speed=None) if isinstance(one, DriveReading) else one for one in poll(self, now)]

    monkeypatch.setattr(Peripherals, "poll", poll)


@pytest.mark.parametrize(("at", "speed"), [(0, 0.5), (2, 0.5), (2, 0.15)])
def test_a_frozen_pose_stops_a_car_without_an_encoder_within_40_cm(no_encoder, at, speed):
    rig = rig_of(f"timeline=[{{at: {at}, mocap: {{frozen: true}}}}]", f"speed={speed}", imu=None)
    reason, way = stopped(rig, at)
    print(f"{way:.2f} m")
    assert "its pose is frozen" in reason and "motor is stalled" in reason and way <= 0.4


@pytest.mark.parametrize("flaw", ["reversed steering", "reversed motor"])
def test_without_an_encoder_the_command_is_compared_with_truth(no_encoder, flaw):
    reason, way = stopped(rig_of(flaws=FLAWS[flaw][0], imu=None))
    assert FLAWS[flaw][1] in reason and "encoder" not in reason and way <= 0.4


@pytest.mark.parametrize("speed", [0.25, 0.9])
def test_a_sluggish_car_without_an_encoder_drives(no_encoder, speed):
    flaws = {"speed_gain": 0.8, "dead_band": 0.15, "dead_time": 0.15}
    assert rig_of(f"speed={speed}", "duration=3", flaws=flaws, imu=None).run().director.ended.reason is None


def miscount(board, reported):
    def obey(command, obey=board._obey):
        board.speed = reported(board.speed)
        return obey(command)

    board._obey = obey


def test_a_rigid_body_that_is_turned_on_its_car_is_named():
    rig = rig_of()
    rig.car().heading += 1.0
    rig.car()._body = Placement(yaw=-1.0).pose()
    assert "`rear_axle.yaw`" in stopped(rig)[0]


def test_a_vescs_fault_that_stalls_it_reaches_the_driver():
    rig = rig_of(drive=Drive(driver="vesc", port="/dev/ttyACM0")).run(1)
    rig.car().board.fault = 5
    assert "stalled" in stopped(rig, 1)[0]
    assert "transistors too hot" in rig.surroundings.peripherals["target"].problem


SCRIPTED = [
    *(
        f"{part}: {{{fault}}}"
        for part in ("imu", "encoder")
        for fault in ("freeze: true", "dropout: true", "noise: 0.5", "bias: 0.4", "drift: -0.2")
    ),
    *(
        f"position: {{{fault}}}"
        for fault in ("freeze: true", "dropout: true", "noise: 0.5", "drift: [0.1, 0]")
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("fault", SCRIPTED)
def test_a_scripted_fault_never_trips_it(fault):
    rig = rig_of("duration=6", "margin=3", f"timeline=[{{at: 1, {fault}}}]").run()
    assert "disagree" not in (rig.director.ended.reason or "")
    assert rig.now > rig.director.start + 3


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.25, 0.9])
@pytest.mark.parametrize(("trim", "gain"), [(0.08, 0.8), (-0.08, 0.8), (0.08, 1.2)])
def test_a_car_that_is_merely_uncalibrated_and_slow_to_answer_drives(speed, trim, gain):
    flaws = {
        "steering_trim": trim,
        "steering_gain": gain,
        "speed_gain": gain,
        "dead_band": 0.2,
        "dead_time": 0.05,
    }
    rig = rig_of("path={shape: eight, radius: 1}", f"speed={speed}", flaws=flaws)
    assert rig.run().director.ended.reason is None


@pytest.mark.parametrize(
    ("shift", "before", "after"), [(0.06, 0, 0), (0.1, 0, 1), (0.6, 24, 0), (-0.1, 0, 29), (0, 0, 33)]
)
def test_one_bad_pose_among_lost_frames_stops_nothing(shift, before, after):
    class Spoilt(Rig):
        def deliver(self, sender, name, message):
            if (
                isinstance(message, MocapFrame)
                and self.director.start
                and self.now > self.director.start + 1.5
            ):
                (body,), number = message.bodies, next(numbers) - before
                moved = Pose.planar(body.pose.position[0], body.pose.position[1] + shift, body.pose.yaw)
                body = replace(
                    body, pose=body.pose if number else moved, tracked=not number or number > after
                )
                message = replace(message, bodies=[body])
            super().deliver(sender, name, message)

    numbers = count()
    rig = Spoilt(plan_of("degrade_gps", "duration=2.5", "timeline=[]", "cars={}", lab=lone_car()))
    assert rig.run().director.ended.reason is None


@pytest.mark.long
@pytest.mark.parametrize("scenario", shipped_scenarios())
@pytest.mark.parametrize("seed", range(20))
def test_no_shipped_scenario_is_stopped_in_twenty_seeds(scenario, seed):
    plan = plan_of(scenario, f"seed={seed}")
    if not plan.triggers and not any(
        event.service for event in plan.events
    ):  # then no camera bears on the drive
        devices = {name: replace(one, camera=None) for name, one in plan.devices.items() if one.role != "rsu"}
        plan = replace(plan, devices=devices, cameras={})
    rig = Rig(plan).run()
    assert rig.director.ended.reason is None
    assert not [notice for notice in rig.of(Notice) if notice.kind == "alarm"]
