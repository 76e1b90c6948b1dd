"""Dead bands, weak brakes and flickering markers stop no sound car, and hide no broken or handled one."""

import math

import pytest
from msgspec.structs import replace

from devices.readings import MocapFrame
from testbed.geometry import Pose
from testbed.recording.record_kinds import Hold
from testbed.schema.car_figures import CarFigures
from testbed.schema.inventory import Safety
from tests.devices.safety.test_cross_check import no_encoder, stopped  # noqa: F401
from tests.labs import Rig, lone_car, plan_of, replace_inventory


def plan_for(*settings, flaws=None, figures=None, hold=0):
    lab = replace_inventory(lone_car(flaws), safety=Safety(hold=hold))
    plan = plan_of("degrade_gps", "duration=5", "timeline=[]", "cars={}", *settings, lab=lab)
    return replace(plan, cars={"target": replace(plan.cars["target"], figures=CarFigures(**figures or {}))})


@pytest.mark.parametrize(
    "setting",
    [
        "speed=0.15",
        "speed=0.2",
        "timeline=[{at: 1, encoder: {bias: 0.4}}]",
        "timeline=[{at: 0, encoder: {drift: 0.1}}]",
    ],
)
def test_a_command_that_is_raised_above_the_dead_band_is_no_disagreement(setting):
    plan = plan_for(setting, "duration=8", flaws={"dead_band": 0.2}, figures={"dead_band": 0.19})
    assert Rig(plan).run().director.ended.reason is None


HIDDEN = "timeline=[{at: 2, mocap: {occluded: true}}, {at: 3.5, mocap: restore}]"
SLOW_TO_STOP = [
    (0.7, {"braking": 1.5, "dead_time": 0.15}, {"braking": 1.48, "delay": 0.226}),
    (1.0, {"braking": 2, "dead_time": 0.1}, None),
]


@pytest.mark.parametrize("encoder", [True, False])
@pytest.mark.parametrize("push", [0, 0.45, -0.45, 0.45j])
@pytest.mark.parametrize(("speed", "flaws", "figures"), SLOW_TO_STOP)
def test_a_car_that_is_slow_to_stop_drives_on_unless_it_was_handled(
    speed, flaws, figures, push, encoder, request
):
    if not encoder:
        request.getfixturevalue("no_encoder")
        push *= 1.4
    rig = Rig(plan_for(f"speed={speed}", HIDDEN, flaws=flaws, figures=figures, hold=3)).run(3.2)
    car = rig.car()
    shift = push * complex(math.cos(car.heading), math.sin(car.heading))
    car.x, car.y = car.x + shift.real, car.y + shift.imag
    reason = rig.run().director.ended.reason
    assert (reason is None) == (not push) and len(rig.of(Hold)) == 2
    assert (rig.stops["target"] < rig.director.start + 2.4) == bool(push)


def test_a_car_that_is_rolled_along_on_its_wheels_was_handled():
    rig = Rig(plan_for(HIDDEN, hold=3)).run(2.7)
    for step in range(1, 31):
        rig.run(2.7 + step / 60).car().speed = 0.5
    assert "was handled" in rig.run().director.ended.reason


class Flickering(Rig):
    """From `begin` on, the car is hidden for `hidden` frames and seen for `shown`, over and over."""

    def __init__(self, plan, hidden, shown, begin=1.0, error=lambda glimpse, frame: 0.0):
        self.pattern, self.frames = (hidden, shown, begin, error), 0
        super().__init__(plan)

    def deliver(self, sender, name, message):
        hidden, shown, begin, error = self.pattern
        if isinstance(message, MocapFrame) and self.now > (self.director.start or math.inf) + begin:
            glimpse, frame = divmod(self.frames, hidden + shown)
            (body,), self.frames = message.bodies, self.frames + 1
            x, y, _ = body.pose.position
            pose = Pose.planar(x + error(glimpse, frame - hidden), y, body.pose.yaw)
            message = replace(message, bodies=[replace(body, pose=pose, tracked=frame >= hidden)])
        super().deliver(sender, name, message)


@pytest.mark.parametrize("speed", [0.5, 1.0])
@pytest.mark.parametrize(("hidden", "shown"), [(26, 3), (14, 3), (26, 2), (14, 1)])
def test_flickering_markers_are_ridden_out(hidden, shown, speed):
    assert (
        Flickering(plan_for(f"speed={speed}", "duration=3"), hidden, shown).run().director.ended.reason
        is None
    )


@pytest.mark.parametrize("frame", range(3))
@pytest.mark.parametrize("shift", [0.06, -0.4])
def test_a_bad_pose_in_a_glimpse_does_not_move_the_car(frame, shift):
    rig = Flickering(plan_for("duration=2.5"), 14, 3, error=lambda *at: shift * (at == (2, frame))).run(1)
    while rig.director.stage == "running":
        rig.step()
        seen, car = rig.director._guard.cars["target"], rig.car()
        assert abs(seen.position + seen.velocity * (rig.now - seen.time) - complex(car.x, car.y)) < 0.04
    assert rig.director.ended.reason is None


def test_glimpses_that_do_not_agree_stop_the_car_and_are_named():
    rig = Flickering(plan_for(), 26, 1, error=lambda glimpse, _: 0.15 * (-1) ** glimpse)
    reason, way = stopped(rig, 1)
    assert "no ground truth for target for 0.4" in reason and "but for glimpses" in reason and way < 0.4


@pytest.mark.parametrize("begin", [1.0, 1.02])
def test_flicker_does_not_hide_a_frozen_pose(begin):
    plan = plan_for("timeline=[{at: 2, mocap: {frozen: true}}]")
    reason, way = stopped(Flickering(plan, 27, 3, begin), 2)
    assert "disagree" in reason and way < 0.6


def test_flicker_does_not_hide_a_reversed_imu():
    assert "IMU" in stopped(Flickering(plan_for(flaws={"imu_reversed": True}), 26, 3, begin=0))[0]
