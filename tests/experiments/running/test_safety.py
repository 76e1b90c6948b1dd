"""Each stop's deadline, measured in lockstep at the virtual board's end of the wire."""

import math
from itertools import cycle

import pytest
from msgspec.structs import replace

from devices.agents.part import ALL, HOST
from devices.readings import DriveReading, MocapFrame
from experiments.running.director import HEARTBEAT_PERIOD
from testbed.bus.messages import Estop, Fix, Heartbeat, Odometry, Prepare, Progress, Start
from testbed.recording.record_kinds import Estimate, Health, Notice, Started
from testbed.schema.inventory import Arena, Drive, Virtual
from tests.labs import Rig, plan_of, replace_inventory, shipped_lab

SERVED = "timeline=[{at: 0, position: {noise: 0.11}, service: request}]"
ROUNDING = 1e-5


def driving(*settings, lab=None):
    """A lab two seconds into a run, with both cars moving."""
    rig = Rig(plan_of("degrade_gps", "duration=8", SERVED, *settings, lab=lab)).run(2)
    assert rig.car().speed > 0.3 and rig.car("vehicle1").speed > 0.1
    return rig


def assert_stopped(rig, within, reason, cars=("target", "vehicle1")):
    since = rig.now
    rig.run()
    assert rig.director.ended.status == "aborted" and reason in rig.director.ended.reason
    for name in cars:
        assert since - ROUNDING <= rig.stops[name] <= since + within + ROUNDING
        assert rig.car(name).board.speed_command == 0 and rig.car(name).speed < 0.1


def test_an_undisturbed_run_stops_at_its_end():
    rig = driving().run()
    assert rig.director.ended.status == "completed" and not rig.of(Notice)
    assert rig.stops["target"] == pytest.approx(rig.director.start + 8)


def test_an_emergency_stop_needs_no_help_from_the_runner():
    rig = driving()
    rig.lose = lambda sender, name, message: name == "runner" and isinstance(message, Estop)
    rig.act("runner", [(Estop("somebody"), ALL)])
    assert_stopped(rig, 0.01, "emergency stop by somebody")


def test_an_interruption_stops_the_cars_at_once():
    rig = driving()
    rig.act("runner", rig.director.abort(rig.now, "interrupted by Ctrl-C", "interrupted"))
    assert_stopped(rig, 0.01, "Ctrl-C")


def test_a_car_stops_by_itself_when_the_hub_falls_silent():
    rig = driving()
    since, rig.lose = rig.now, lambda sender, name, message: sender == "runner"
    assert_stopped(rig, 0.3, "nothing from the hub")
    assert rig.stops["target"] >= since + 0.3 - HEARTBEAT_PERIOD - ROUNDING


def test_losing_most_heartbeats_stops_nothing():
    rig = driving()
    lost = {name: cycle([False] + 9 * [True]) for name in ("target", "vehicle1")}
    rig.lose = lambda sender, name, message: isinstance(message, Heartbeat) and next(lost[name])
    assert rig.run().director.ended.status == "completed"


@pytest.mark.parametrize("whole_stream", [False, True])
def test_without_ground_truth_the_cars_stop(whole_stream):
    rig = driving()
    rig.car().tracked = False
    rig.lose = lambda sender, name, message: whole_stream and isinstance(message, MocapFrame)
    assert_stopped(rig, 0.3 + HEARTBEAT_PERIOD, "no ground truth for target")


def test_a_jump_is_not_taken_as_truth():
    rig = driving()
    rig.car().x += 0.4
    assert_stopped(rig, 0.3 + HEARTBEAT_PERIOD, "no ground truth for target")


def test_a_short_loss_of_tracking_is_ridden_out():
    rig = driving()
    rig.car().tracked = False
    rig.run(2.25).car().tracked = True
    assert rig.run().director.ended.status == "completed"


def test_a_silent_board_stops_the_others_and_raises_the_alarm():
    rig = driving()
    rig.car().board.receive = lambda data: b""
    assert_stopped(rig, 0.3 + HEARTBEAT_PERIOD, "drive board was silent", cars=["vehicle1"])
    alarms = [notice.text for notice in rig.of(Notice) if notice.kind == "alarm"]
    assert "out of reach" in alarms[0] and "still moving" in alarms[1]


def test_a_board_that_only_stops_answering_is_still_told_to_stop():
    rig = driving()
    rig.lose = lambda sender, name, message: name == "target" and isinstance(message, DriveReading)
    assert_stopped(rig, 0.3, "drive board was silent", cars=["target"])


@pytest.mark.parametrize("driver", ["kmc", "vesc"])
def test_a_low_battery_stops_the_cars(driver):
    rig = driving(lab=shipped_lab(target={"drive": Drive(driver=driver, port="/dev/ttyS0")}))
    rig.car().board.voltage = 6.4
    assert_stopped(rig, 1.6, "battery is at 6.40 V")


def test_a_brief_sag_does_not():
    rig = driving()
    rig.car().board.voltage = 6.0
    rig.run(2.6).car().board.voltage = 7.4
    assert rig.run().director.ended.status == "completed"


def test_an_uncertain_clock_stops_the_cars():
    rig = driving()
    rig.deliver(HOST, "vehicle1", Health(clock_uncertainty=0.03))
    rig.stops["vehicle1"] = rig.now if not rig.car("vehicle1").board.speed_command else math.inf
    assert_stopped(rig, 0.01, "clock is uncertain by 30 ms")


def jam_steering(rig):
    """The wheels stay straight, whatever the board is told, and the cross-check is kept from seeing it."""
    rig.lose = lambda sender, name, message: isinstance(message, Odometry)
    car = rig.car()
    advance = car.board.advance
    car.board.advance = lambda now: (advance(now), setattr(car.board, "steering_command", 0.0))


@pytest.mark.parametrize("speed", [0.5, 1.0, 2.0])
def test_a_car_that_leaves_its_path_comes_to_rest_within_the_margin(speed):
    rig = driving(f"speed={speed}", "timeline=[]")
    jam_steering(rig)
    assert "leaving its path" in rig.run().director.ended.reason
    assert 0.2 < math.hypot(rig.car().x - 1.667, rig.car().y) - 1.025 <= 0.5


@pytest.mark.parametrize("speed", [0.5, 1.5])
def test_a_car_comes_to_rest_inside_the_arena(speed):
    lab = replace_inventory(shipped_lab(), arena=Arena(x=(-2, 3.2), y=(-1.6, 1.6)))
    rig = Rig(plan_of("degrade_gps", f"speed={speed}", "margin=5", lab=lab)).run(3 / speed)
    jam_steering(rig)
    assert "leaving the arena" in rig.run().director.ended.reason
    car = rig.car()
    assert car.x + 0.25 * math.cos(car.heading) <= 3.2 and abs(car.y + 0.25 * math.sin(car.heading)) <= 1.6


@pytest.mark.parametrize("speed", [0.3, 1.0, 2.0])
def test_a_car_stops_short_of_one_that_stands_in_its_lane(speed):
    lab = shipped_lab(vehicle2={"virtual": Virtual(parked=(1.0, -2.0, 0.0))})
    rig = Rig(
        plan_of("degrade_gps", "path=[[-3, -2], [4, -2]]", f"speed={speed}", "timeline=[]", lab=lab)
    ).run()
    measured, projected = rig.director.ended.reason.split("braking distance of ", 1)
    assert measured.startswith("target was closing on vehicle2")
    assert float(measured.split()[-4]) == pytest.approx(speed, abs=0.1)
    assert float(projected.split()[0]) == pytest.approx(speed * (0.11 + speed / 6), abs=0.07)
    assert 0.02 < (1.0 - 0.08) - (rig.car().x + 0.25) < 0.5


def test_a_car_may_pass_one_in_the_next_lane_and_stops_at_its_paths_end():
    lab = shipped_lab(vehicle2={"virtual": Virtual(parked=(1.0, -2.25, 0.0))})
    settings = "path=[[-3, -2], [4, -2]]", "speed=1.5", "duration=8", "timeline=[]"
    rig = Rig(plan_of("degrade_gps", *settings, lab=lab)).run()
    assert rig.director.ended.status == "completed"
    assert rig.car().x == pytest.approx(3.9, abs=0.15) and rig.stops["target"] < rig.director.start + 7


def test_a_car_that_is_not_on_its_path_never_moves():
    rig = Rig(plan_of("degrade_gps"))
    rig.car().heading += math.pi
    assert "target to be put on its path" in rig.run().director.ended.reason
    assert not rig.stops and not rig.of(Started)


def test_an_agent_that_is_not_ready_is_named():
    rig = Rig(plan_of("degrade_gps"))
    rig.surroundings.peripherals["target"].imu = None
    rig.lose = lambda sender, name, message: name == "rsu1"
    reason = rig.run().director.ended.reason
    assert (
        "rsu1 is waiting for its agent to answer" in reason and "target is waiting for IMU readings" in reason
    )
    assert "vehicle" not in reason and not rig.stops


def test_no_car_moves_unless_every_agent_acknowledges_the_start():
    rig = Rig(plan_of("degrade_gps"))
    rig.lose = lambda sender, name, message: name == "rsu1" and isinstance(message, Start)
    assert rig.run().director.ended.reason == "rsu1 did not acknowledge the start"
    assert not rig.stops and rig.car().speed == 0


def test_an_agent_that_was_never_ready_takes_no_start():
    rig = Rig(plan_of("degrade_gps"))
    rig.lose = lambda sender, name, message: isinstance(message, Fix)
    while "target" not in rig.agents:
        rig.step()
    rig.deliver("runner", "target", Start("degrade_gps", 1.0))
    assert "target is waiting for its position" in rig.run().director.ended.reason and not rig.stops


def test_a_lost_target_stops_the_other_cars():
    rig = driving()
    rig.lose = lambda sender, name, message: sender == "target" and isinstance(message, Progress)
    assert_stopped(rig, 0.62, "target's agent fell silent")


def test_old_and_repeated_commands_never_start_a_car():
    rig, said = Rig(plan_of("degrade_gps", "duration=8")), []
    rig.lose = lambda sender, name, message: (sender, name) == ("runner", "target") and said.append(message)
    rig.run(2)
    assert {Prepare, Start, Heartbeat} <= set(map(type, said))
    rig.lose = lambda sender, name, message: sender == "runner"
    rig.run(2.4)
    rig.lose = lambda sender, name, message: name == "runner"  # the runner goes on, none the wiser
    for restarted in (False, True):
        if restarted:
            del rig.agents["target"]
        for message in [*said, replace(said[-1], time=rig.now)]:
            rig.deliver("runner", "target", message)
        for _ in range(15):
            rig.step()
            assert rig.car().board.speed_command == 0


@pytest.mark.parametrize("agent", ["center", "rsu1", "vehicle2"])
def test_the_run_carries_on_without_an_agent_and_takes_it_back(agent):
    rig = driving("duration=16", "level=3")
    del rig.agents[agent]
    rig.lose = lambda sender, name, message: name == agent
    rig.run(4).lose = lambda *_: False
    assert rig.run().director.ended.status == "completed"
    assert [(notice.kind, notice.agent) for notice in rig.of(Notice)] == [("lost", agent), ("back", agent)]
    steps = rig.of(Estimate)
    gap, after = steps[50:80], steps[90:]
    if agent == "center":
        assert all(step.missed for step in gap) and not any(step.missed for step in after)
    else:
        assert not any(agent in step.offered for step in gap) and any(
            agent in step.payments for step in after
        )


def test_a_driving_observer_that_was_cut_off_stands_for_good_and_goes_on_watching():
    rig = driving()
    rig.lose = lambda sender, name, message: "vehicle1" in (sender, name) and sender != HOST
    rig.run(3).lose = lambda *_: False
    assert rig.run().director.ended.status == "completed"
    assert rig.stops["vehicle1"] <= rig.director.start + 2.31 and rig.car("vehicle1").speed < 1e-6
    assert [notice.kind for notice in rig.of(Notice)] == ["lost", "back", "warning"]


def test_a_lost_observer_that_drives_on_aborts_the_run_with_an_alarm():
    rig = driving()
    del rig.agents["vehicle1"]  # as if its computer had died, with the board still powered
    rig.lose = lambda sender, name, message: name == "vehicle1"
    assert_stopped(rig, 2.0, "vehicle1 drove on", cars=["target"])
    assert rig.of(Notice)[-1] == Notice(
        "alarm", "vehicle1", "vehicle1 is still moving after the stop. Cut its power"
    )
