"""Record what `experiments.logs.mrclam_protocol` works out, with each robot as one target of one run."""

from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from experiments.logs import mrclam_protocol as protocol
from experiments.planning.level_flag import read_level
from experiments.planning.traces import read_trace
from experiments.storage.run_folder import new_folder, new_manifest, start_recording
from smc.checks import SmcError
from smc.estimator import check_estimator
from smc.levels import alpha
from smc.selection import find_selector
from testbed.bus.messages import Truth
from testbed.bus.routes import CENTER, MOCAP, RUNNER
from testbed.cli import say
from testbed.errors import InputError, LabError
from testbed.geometry import Pose
from testbed.recording.mcap_file import Recorder
from testbed.recording.record_kinds import Ended, Estimate, Started
from testbed.schema.inventory import Arena
from testbed.schema.plan import CarPlan, Noise, Plan

CREDIT = "the UTIAS MRCLAM data set (Leung, Halpern, Barfoot and Liu, 2011)"
LEVEL = 2


def record_mrclam(
    data: Path,
    robot: int | None,
    estimator: str,
    selector: str,
    seed: int,
    out: Path | None,
    gps_trace: Path | None = None,
    level: str = str(LEVEL),
    certificate: str = "ellipsoid",
) -> Path:
    """Serve one robot, or all five, and give the run's folder."""
    try:
        check_estimator(estimator)
        find_selector(selector)
        alpha(0.95, 4, certificate)
    except SmcError as error:
        raise InputError(f"{error}.") from None
    asked, trace = read_level(level, protocol.LEVELS), None if gps_trace is None else read_trace(gps_trace)
    dataset, results = protocol.read_dataset(data), {}
    for number in protocol.ROBOTS if robot is None else [robot]:
        say(f"Serving robot {number}")
        steps = protocol.run_robot(
            dataset,
            number,
            estimator=estimator,
            selector=selector,
            seed=seed,
            level=asked,
            trace=trace,
            certificate=certificate,
        )
        results[f"robot{number}"] = list(steps)
    plan = replace(_plan(results, estimator, selector, seed), level=asked, certificate=certificate)
    folder, source = new_folder(out, plan.name), f"{data.resolve().name} of {CREDIT}"
    if gps_trace is not None:
        source += f", with the GPS error of {gps_trace.name}"
    manifest = new_manifest(
        plan, backend="dataset", host="dataset", source=source, inventory=None, scenario=None
    )
    with closing(start_recording(folder, manifest)) as recorder:
        recorder.add(RUNNER, 0.0, Started(0.0, {}))
        for name, target_steps in results.items():
            for step in target_steps:
                _record(recorder, name, step, plan)
        recorder.add(RUNNER, plan.duration, Ended("completed", None))
    if recorder.failure:
        raise LabError(f"{recorder.failure}.")
    return folder


def _plan(results: dict[str, list[protocol.StepResult]], estimator: str, selector: str, seed: int) -> Plan:
    places = [step.truth[:2] for steps in results.values() for step in steps if step.truth is not None]
    x, y = ((float(min(values)) - 0.5, float(max(values)) + 0.5) for values in zip(*places, strict=True))
    position, _, heading, speed = protocol.ONBOARD_VARIANCE
    return Plan(
        name="mrclam",
        seed=seed,
        duration=max(map(len, results.values())) * protocol.STEP,
        dt=protocol.STEP,
        arena=Arena(x=x, y=y),
        margin=0.0,
        devices={},
        cars=dict.fromkeys(results, CarPlan([], closed=False, speed=0.0, target=True)),
        noise=Noise(protocol.PROCESS, protocol.INITIAL_VARIANCE, position**0.5, heading, speed),
        model="unicycle",
        estimator=estimator,
        selector=selector,
        p=0.95,
        levels={level: list(box) for level, box in protocol.LEVELS.items()},
        level=LEVEL,
        events=[],
    )


def _record(recorder: Recorder, name: str, step: protocol.StepResult, plan: Plan) -> None:
    time, b = step.time, step.b
    if step.truth is not None:
        x, y, heading, speed = step.truth.tolist()
        recorder.add(MOCAP, time, Truth(time, b.step, {name: Pose.planar(x, y, heading)}, {name: speed}))
    for offer in step.offers:
        recorder.add(offer.sensor, time, offer)
    for message in (*step.offers, step.a, b):
        recorder.add(CENTER, time, message)
    estimate = Estimate(
        step=b.step,
        time=time,
        state=step.estimate.tolist(),
        covariance=step.covariance.tolist(),
        certified=step.bounds.tolist(),
        onboard=step.onboard_estimate.tolist(),
        requested=plan.box(plan.level),
        offered=b.offered,
        rejected=b.rejected,
        payments=b.payments,
        verdict=b.verdict,
    )
    recorder.add(name, time, estimate)
