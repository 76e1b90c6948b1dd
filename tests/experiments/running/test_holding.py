"""With `safety.hold` the cars wait out lost truth or a lost link, and nothing else."""

import math

import pytest
from msgspec.structs import replace

from devices.agents.part import ALL, HOST
from experiments import run_experiment
from experiments.running.director import HEARTBEAT_PERIOD
from experiments.running.lockstep_host import Lockstep
from experiments.storage.run_folder import write_json
from experiments.sweep.grid import plan_grid
from experiments.sweep.results import gather, run_warnings
from testbed.bus.messages import Estop, Prepare, Status
from testbed.errors import InputError
from testbed.lab.opening import TEMPLATE
from testbed.recording.record_kinds import Estimate, Hold, Notice, Parked
from testbed.schema.inventory import Safety
from tests.labs import Rig, fast_summary, plan_of, replace_inventory, shipped_lab

BLIND = {name: {"camera": None} for name in ("vehicle1", "vehicle2")}


def lab_with(**safety):
    lab = shipped_lab(**BLIND)
    devices = {name: device for name, device in lab.inventory.devices.items() if name != "rsu1"}
    return replace_inventory(lab, devices=devices, safety=Safety(**safety))


def hidden(seconds):
    hide, show = "at: 1, mocap: {occluded: true}", f"at: {1 + seconds}, mocap: restore"
    return f"timeline=[{{at: 0, service: request}}, {{{hide}}}, {{{show}}}]"


def driving(timeline="timeline=[]", duration=5, **safety):
    return Rig(plan_of("degrade_gps", f"duration={duration}", timeline, lab=lab_with(**safety))).run(1)


def cut(rig, name, until, way="both"):
    def lose(sender, to, message):
        return sender != HOST and ((to == name and way != "up") or (sender == name and way != "down"))

    rig.lose = lose
    rig.run(until).lose = lambda *_: False
    return rig


def stop_times(rig):
    return [rig.stops[name] - rig.director.start for name in ("target", "vehicle1")]


def drive_on(rig):
    return [rig.car(name).speed > 0.2 for name in ("target", "vehicle1")]


def test_a_second_of_occlusion_is_one_hold_whose_steps_count_in_no_figure(tmp_path):
    summary = fast_summary(tmp_path, "degrade_gps", "duration=5", hidden(1), lab=lab_with(hold=2))
    (hold,) = summary["holds"]
    assert summary["status"] == "completed" and "no ground truth for target" in hold["reason"]
    assert (hold["start"], hold["end"]) == pytest.approx((1.3, 2.55), abs=0.06)
    assert summary["overall"]["steps"] == pytest.approx(100 - 20 * (hold["end"] - hold["start"]), abs=1)


def test_five_seconds_of_it_abort_and_no_later_step_counts(tmp_path):
    summary = fast_summary(tmp_path, "degrade_gps", "duration=8", hidden(5), lab=lab_with(hold=2))
    assert summary["status"] == "aborted" and "`safety.hold` of 2 s" in summary["reason"]
    assert summary["holds"][0]["end"] == pytest.approx(3.3, abs=0.03) and not summary["warnings"]
    assert summary["overall"]["steps"] == pytest.approx(26, abs=1)


def test_every_car_stops_at_the_usual_deadline_and_drives_on():
    rig = driving(hidden(1), hold=2).run(2.4)
    assert stop_times(rig) == pytest.approx([1.3, 1.3], abs=HEARTBEAT_PERIOD + 0.01)
    assert drive_on(rig) == [False, False] and drive_on(rig.run(4)) == [True, True]


@pytest.mark.parametrize("name", ["target", "vehicle1", "runner"])
@pytest.mark.parametrize("way", ["both", "up", "down"])
def test_a_cut_link_is_waited_out(name, way):
    rig = cut(driving(hold=2), name, 2, way)
    assert max(stop_times(rig)) <= 1.62 and drive_on(rig) == [False, False]
    assert drive_on(rig.run(4)) == [True, True]
    assert [hold.end is None for hold in rig.of(Hold)] == [True, False] and not rig.of(Parked)


@pytest.mark.parametrize("trouble", ["truth", "link"])
def test_without_it_the_abort_names_it(trouble):
    rig = driving(hidden(1)) if trouble == "truth" else cut(driving(), "target", 1.35)
    assert "`safety.hold`" in rig.run().director.ended.reason and not rig.of(Hold)


@pytest.mark.parametrize("timeout", [0.2, 1.0])
def test_the_time_outs_are_settings(timeout):
    rig = driving(hidden(3), truth_timeout=timeout).run()
    assert stop_times(rig)[0] == pytest.approx(1 + timeout, abs=0.03)
    rig = cut(driving(hub_timeout=timeout), "runner", 4, "up")
    assert stop_times(rig)[0] == pytest.approx(1 + timeout, abs=0.03)
    assert (
        cut(driving(duration=3, hub_timeout=timeout), "target", 0.9 + timeout).run().director.ended.reason
        is None
    )


@pytest.mark.parametrize(("shift", "turn"), [(0.25, 0), (0, 0.6)])
@pytest.mark.parametrize("seen", [False, True])
def test_a_car_that_was_handled_never_drives_on(shift, turn, seen):
    rig = driving("timeline=[]" if seen else hidden(1.5), hold=4, duration=8)
    rig.lose = lambda sender, to, message: seen and sender != HOST and "target" in (sender, to)
    car = rig.run(2).car("vehicle1" if turn else "target")
    for step in range(1, 21):
        rig.run(2 + step / 50)
        car.x, car.heading = car.x + shift / 20, car.heading + turn / 20
    rig.lose = lambda *_: False
    reason = rig.run().director.ended.reason
    assert "handled" in reason or "pushed" in reason
    assert max(stop_times(rig)) < 1.7 and drive_on(rig) == [False, False]


@pytest.mark.parametrize("name", ["target", "mocap"])
def test_a_restarted_agent_ends_the_hold(name):
    rig = driving(hold=2)
    status = Status(**dict.fromkeys(Status.__struct_fields__) | {"boot": "first"})
    rig.deliver(name, "runner", status)
    del rig.agents[name]
    rig.run(1.8).deliver(name, "runner", replace(status, boot="second"))
    assert (
        "restarted" in rig.run().director.ended.reason and rig.stops["vehicle1"] < rig.director.start + 1.62
    )


def test_an_observer_that_restarted_stays_parked_while_the_others_drive_on():
    rig = driving(hold=2)
    cut(rig, "vehicle1", 1.8)
    del rig.agents["vehicle1"]
    rig.deliver("runner", "vehicle1", Prepare("degrade_gps", 0.0, rig._plan, rig.director.start))
    assert drive_on(rig.run(4)) == [True, False] and rig.run().director.ended.reason is None


@pytest.mark.parametrize("back", [3.6, math.inf])
def test_the_run_goes_on_without_an_observer_that_stays_away(back):
    rig = cut(driving(hold=2, duration=6), "vehicle1", min(back, 5.5))
    assert drive_on(rig.run(5.5)) == [True, False] and rig.run().director.ended.reason is None
    assert [one.agent for one in rig.of(Parked)] == ["vehicle1"]


def test_an_emergency_stop_ends_a_hold():
    rig = driving(hidden(1), hold=2).run(1.8)
    rig.act("runner", [(Estop("somebody"), ALL)])
    assert rig.run().director.ended.cause == "estop" and max(stop_times(rig)) < 1.4


def test_a_car_does_not_wait_for_a_lost_runner_for_ever():
    rig = driving(hold=1, duration=9)
    rig.lose = lambda sender, to, message: sender == "runner"
    rig.director.tick = lambda now: setattr(rig.director, "wake", now + 1) or ()
    rig.run(4.5)
    assert rig.agents["target"]._halt.cause == "hub" and rig.of(Estimate)[-1].time < rig.director.start + 4


def test_a_car_that_drives_out_of_sight_after_the_stop_raises_the_alarm():
    rig = Rig(
        plan_of("degrade_gps", "speed=1", "path=[[2, -2.3], [5, -2.3]]", "timeline=[]", lab=lab_with())
    ).run(2.4)
    del rig.agents["target"]
    rig.lose = lambda sender, to, message: setattr(rig.car(), "tracked", rig.car().x < 5.2) or to == "target"
    (alarm,) = [notice for notice in rig.run().of(Notice) if notice.kind == "alarm"]
    assert alarm.agent == "target" and "may still be moving" in alarm.text and rig.car().speed > 0.5


def test_a_bus_that_falls_silent_under_driving_cars_raises_the_alarm():
    rig = driving()
    rig.lose = lambda sender, to, message: sender != HOST
    (alarm,) = [notice for notice in rig.run().of(Notice) if notice.kind == "alarm"]
    assert "with the bus silent, nothing confirms the stop of target" in alarm.text


def test_alarms_reach_standard_error_and_the_summary_of_a_script(tmp_path, monkeypatch, capsys):
    from devices.virtual.boards import KmcTwin

    hear = KmcTwin.receive
    monkeypatch.setattr(KmcTwin, "receive", lambda self, data: b"" if self.now > 2.5 else hear(self, data))
    summary = run_experiment("degrade_gps", fast=True, inventory=TEMPLATE / "inventory.yaml", out=tmp_path)
    assert "ALARM: target is still moving" in capsys.readouterr().err
    assert any(warning.startswith("Alarm: target is still moving") for warning in summary["warnings"])


def test_motives_faults_are_refused_on_hardware():
    with pytest.raises(InputError, match="needs the virtual Motive"):
        plan_of("degrade_gps", hidden(1), lab=replace_inventory(shipped_lab(), backend="hardware"))


def test_a_parked_observer_is_warned_of_in_the_summary_and_in_a_sweep(tmp_path, monkeypatch):
    def deliver(self, sender, name, message, deliver=Lockstep.deliver):
        if not (sender == "runner" and name == "vehicle1" and 2 < self.now < 2.5):
            deliver(self, sender, name, message)

    monkeypatch.setattr(Lockstep, "deliver", deliver)
    (task,) = plan_grid(lab_with(), "degrade_gps", (), ["duration=3", "timeline=[]"], 1).tasks
    folder = tmp_path / "runs" / task.name
    summary = fast_summary(folder, "degrade_gps", "duration=3", "timeline=[]", lab=lab_with())
    (warning,) = summary["warnings"]
    assert summary["status"] == "completed" and warning.startswith("vehicle1 parked for good at about 1.")
    write_json(folder / "summary.json", summary)
    assert run_warnings(gather(tmp_path, [task], {})) == [f"{task.name}: {warning}"]
