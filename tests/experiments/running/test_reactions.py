from random import Random

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from devices.agents.timeline import Timeline
from experiments.analysis.incidents import faults
from experiments.analysis.steps import steps_of
from experiments.analysis.summary import phases_shown, summarize
from experiments.live.picture import News, Picture, Setup
from testbed.bus.messages import Bound, Cue, Fix, Progress, Truth
from testbed.errors import InputError
from testbed.recording.record_kinds import Applied, Fired, Notice, StepInput
from testbed.schema.events import Event
from testbed.schema.triggers import Condition, Region, Watch
from tests.labs import Rig, fast_run, lone_car, plan_of, shared_run

BOX = "{x: [0.3, 0.8]}"
TUNNEL = [
    "{at: 0, phase: before}",
    f"{{when: {{inside: {BOX}}}, phase: tunnel, position: {{noise: 0.11}}}}",
    f"{{when: {{outside: {BOX}}}, phase: after, position: restore}}",
    "{when: {bound_above: 0.08}, service: request}",
    "{when: {bound_below: 0.05}, service: end}",
]


def settings(events, duration=3):
    return "path=[[0, 0], [4, 0]]", "cars={}", f"duration={duration}", f"timeline=[{', '.join(events)}]"


def rig_of(events, duration=3):
    return Rig(plan_of("degrade_gps", *settings(events, duration), lab=lone_car()))


def test_faults_phases_and_sessions_follow_the_car(tmp_path):
    run = fast_run(tmp_path, "degrade_gps", *settings(TUNNEL), lab=lone_car())
    summary, steps = summarize(run), steps_of(run)
    (fault,) = faults(run)
    x = run.truth("target", run.start + np.array([fault.start, fault.end]))[:, 0]
    assert x == approx([0.3, 0.81], abs=0.015)
    spans = [(phase["name"], phase["start"]) for phase in summary["phases"]]
    assert spans == [("before", 0), ("tunnel", fault.start), ("after", fault.end)]
    noisy = [fix.captured - run.start for fix in run.messages(Fix) if fix.variance > 0.01]
    assert (noisy[0], noisy[-1]) == approx((fault.start, fault.end), abs=0.03)
    wide = steps.certified[:, :2].max(axis=1) > 0.08
    assert 15 < wide.sum() < 30 and (steps.in_service[1:] == wide[:-1]).all()
    assert [firing["when"] for firing in summary["firings"]][2:4] == [
        "inside x 0.3 to 0.8",
        "bound above 0.08 m",
    ]


def test_what_is_true_at_the_start_holds_from_the_first_step():
    rig = rig_of(["{when: {inside: {y: [-1, 1]}}, service: request}"], duration=0.2).run()
    assert [one.at for one in rig.of(Fired)] == [0] and all(one.level == 2 for one in rig.of(StepInput))


def test_the_live_view_is_told_the_phases():
    plan = plan_of("degrade_gps", *settings(TUNNEL[:3]), lab=lone_car())
    rig, picture = Rig(plan).run(until=1.7), Picture(Setup(None, [], plan, "virtual", ""))
    for event in rig.director.reactions.phases:
        picture.hear(0.0, "runner", News(phase=event))
    assert [phase["name"] for phase in picture.frame(0.0, 0)["phases"]] == ["before", "tunnel"]


def test_a_target_learns_neither_its_pose_nor_the_regions():
    rig, heard = rig_of(TUNNEL), []
    rig.lose = lambda sender, name, message: name == "target" and heard.append(message)
    rig.run()
    cued = [event for cue in heard if isinstance(cue, Cue) for event in cue.events]
    assert {change for event in cued for change in event.changes()} == {"service"}
    assert not any(isinstance(one, Truth) or b"inside" in msgspec.json.encode(one) for one in heard)


@pytest.mark.parametrize("seed", range(2))
def test_each_event_is_applied_once_and_in_order_when_half_the_cues_are_lost(seed):
    rig, random = rig_of(TUNNEL), Random(seed)
    share = {Cue: 0.5, Bound: 0.5, Progress: 0.1}
    rig.lose = lambda sender, name, message: random.random() < share.get(type(message), 0)
    rig.run()
    for agent, change in (("target", "service"), ("mocap", "position")):
        fired = [event for one in rig.of(Fired) for event in one.events if event.changes() == [change]]
        assert len(fired) == 3 and [one.event for one in rig.of(Applied, agent)] == fired
    assert rig.director.ended.status == "completed" and not rig.of(Notice)


def test_an_event_that_never_arrives_is_reported():
    rig = rig_of(TUNNEL[1:2])
    rig.lose = lambda sender, name, message: isinstance(message, Cue)
    (notice,) = rig.run().of(Notice)
    assert notice.text.startswith("mocap has not confirmed the event that fired at")


def test_an_overtaken_pose_undoes_nothing():
    rig, frames = rig_of(TUNNEL[1:3]), []
    rig.lose = lambda sender, name, message: isinstance(message, Truth) and frames.append(message)
    rig.run(until=1.7).deliver("mocap", "runner", frames[0])
    assert [str(one.when).split()[0] for one in rig.of(Fired)] == ["outside", "inside"]


def test_a_restarted_agent_is_not_set_back_by_an_old_cue():
    timed, early, other = (
        Event(at, device="a", **{key: at}) for at, key in [(5, "price"), (3, "price"), (4, "speed")]
    )
    timeline = Timeline("a", replace(plan_of("degrade_gps"), events=[timed]))
    assert timeline.take() == timed
    for cue in (Cue("run", 1, [other]), Cue("run", 0, [early]), Cue("run", 0, [early, other])):
        timeline.hear(cue)
    assert (timeline.cued, timeline.take(), timeline.take(), timeline.next) == (2, None, other, np.inf)


@pytest.mark.parametrize("seed", range(5))
def test_noise_on_the_edge_fires_once_and_the_two_sides_take_turns(seed):
    region, rng = Region(x=(0, 1)), np.random.default_rng(seed)
    watches = {"in": Watch(Condition(inside=region)), "out": Watch(Condition(outside=region))}
    places = np.repeat([-1, 0, -1, 0.5, 1, 2], 50) + rng.normal(0, 0.002, 300)
    fired = [name for x in places for name, watch in watches.items() if watch.at_place(x, 7.0)]
    assert fired == ["out", "in", "out", "in", "out"]


def test_all_that_a_condition_gives_must_hold():
    watch = Watch(Condition(inside=Region(y=(0, 1)), bound_above=0.1))
    seen = [watch.at_bound(0.2), watch.at_place(0, 2), watch.at_place(0, 0.5), watch.at_bound(0.3)]
    assert [*seen, watch.at_bound(0.05), watch.at_bound(0.2)] == [False, False, True, False, False, True]


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ("{when: {inside: %s}, link: {loss: 1}}", {"target": ["target"], "vehicle1": ["vehicle1"]}),
        ("{when: {inside: %s}, device: vehicle1, speed: 0.1}", {"vehicle1": ["vehicle1"]}),
        ("{when: {inside: %s}, device: rsu1, price: 9}", {"target": ["rsu1"], "vehicle1": ["rsu1"]}),
        ("{when: {inside: %s, car: vehicle1}, device: target, speed: 0}", {"vehicle1": ["target"]}),
        ("{when: {inside: %s, car: vehicle1}, price: 9}", {"vehicle1": ["rsu1", "vehicle1", "vehicle2"]}),
    ],
)
def test_who_is_watched_and_who_is_changed(event, expected):
    plan = plan_of("two_targets", f"timeline=[{event % BOX}]")
    assert {one.car: [event.device for event in one.events] for one in plan.triggers} == expected


def test_each_target_has_its_own_phases():
    events = "{when: {inside: {y: [-3, -0.1]}}, phase: south}, {when: {inside: {y: [0.1, 3]}}, phase: north}"
    summary = summarize(shared_run("two_targets", "duration=2", f"timeline=[{events}]"))
    labels = [label for label, _ in phases_shown(summary)]
    assert labels == ["run, target", "south, target", "run, vehicle1", "north, vehicle1"]
    assert sum(phase["steps"] for phase in summary["phases"]) == summary["overall"]["steps"] == 80
    assert {one["name"]: one["count"] for one in summary["phases_pooled"]} == {
        "run": 2,
        "south": 1,
        "north": 1,
    }


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("{service: end}", "missing key `at`; give a time, or a condition as `when`"),
        ("{at: 1, when: {bound_above: 1}, service: end}", "takes the place of `at`"),
        ("{when: {}, service: end}", "give a condition"),
        ("{when: {insde: {x: [0, 1]}}, service: end}", "did you mean `inside`"),
        ("{when: {inside: {x: [1, 0]}}, service: end}", r"each as \[lowest, highest\]"),
        ("{when: {bound_above: 2, bound_below: 1}, service: end}", "both above and below"),
        ("{when: {bound_above: 1}}", "does nothing"),
        ("{when: {bound_above: 1, car: vehicle1}, service: end}", "only a target has a certified bound"),
        ("{when: {inside: {x: [0, 1]}, car: rsu1}, service: end}", "choose from target, vehicle1"),
        ("{when: {bound_above: 1}, service: {level: 7}}", "there is no level 7"),
        ("{when: {bound_above: 1}, speed: 9}", "max_speed"),
    ],
)
def test_a_wrong_trigger_is_explained(event, message):
    with pytest.raises(InputError, match=message):
        plan_of("degrade_gps", f"timeline=[{event}]")


def test_the_speed_that_a_place_sets_off_is_checked_there():
    def planned(*events):
        timeline = f"timeline=[{', '.join(events)}]"
        path = "path={shape: oval, length: 9, radius: 1}"
        return plan_of("two_targets", "cars={}", path, "duration=60", timeline, lab=lone_car(braking=1.0))

    fast = "{when: {inside: {x: [-1, 0]}}, speed: 2}"
    assert planned(fast, "{when: {outside: {x: [-1, 0]}}, speed: 0.5}").triggers
    with pytest.raises(InputError, match=r"timeline.*speed.*braking distance"):
        planned(fast)
