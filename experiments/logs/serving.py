"""Any recorded drive through a target's and the center's own logic, and into an ordinary recording."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from devices.agents.center import Center
from devices.agents.navigator import Navigator
from devices.agents.part import RECORD
from experiments.storage.run_folder import new_folder, new_manifest, start_recording
from smc.checks import Array
from smc.messages import Measurement, MessageB, MessageC
from smc.noise import PROCESS_STEP, CameraNoise, NoiseFigures
from smc.selection import Selector
from testbed.bus.messages import Truth
from testbed.bus.routes import CENTER, MOCAP, RUNNER
from testbed.errors import LabError
from testbed.geometry import Pose
from testbed.plugins import PluginError
from testbed.recording.record_kinds import Ended, Notice, Started, StepInput
from testbed.schema import inventory
from testbed.schema.inventory import Arena, Device
from testbed.schema.plan import CarPlan, Noise, Plan

Record = tuple[str, float, Struct]


@dataclass(frozen=True)
class Drive:
    """What a reader makes of one vehicle's logs. Times count from its first step."""

    vehicle: str
    inputs: list[StepInput]
    """For each step. The control is a turn rate and an acceleration."""
    offers: list[list[MessageC]]
    """For each step, those made since the one before."""
    truth: Array
    """Rows of time, x, y, heading and speed, with NaN for what is not known."""


def position_offer(
    sensor: str, vehicle: str, frame: int, captured: float, place: Array, V: Array, cost: float
) -> MessageC:
    """Message C for a measured x and y."""
    return MessageC(
        sensor, vehicle, frame, captured, Measurement(np.eye(2, 4).tolist(), V.tolist(), place.tolist()), cost
    )


def logged_plan(
    vehicles: Sequence[str], dt: float, noise: Noise, sensors: dict[str, CameraNoise], **keys: Any
) -> Plan:
    """A plan for logged vehicles, in which `robust` has the same Q as `paper`. `keys` are its other fields.

    Its duration and arena are known only once the logs have been read; `record_drives` sets them.
    """
    logged = inventory.Drive("logged")
    devices = {
        name: Device("target", rigid_body=name, drive=logged, kinematics="differential") for name in vehicles
    }
    usual: dict[str, Any] = {
        "model": "unicycle",
        "events": [],
        "cars": dict.fromkeys(vehicles, CarPlan([], closed=False, speed=0.0, target=True)),
        "figures": NoiseFigures([q * PROCESS_STEP / dt for q in noise.process], cameras=sensors),
    }
    keys = usual | keys | {"devices": devices | keys.get("devices", {})}
    return Plan(duration=0.0, dt=dt, arena=Arena(), margin=0.0, noise=noise, **keys)


def serve(drive: Drive, plan: Plan, selector: Selector | None = None) -> Iterator[Record]:
    """The records of a run in which nothing is lost or late. `selector` takes the place of the plan's."""
    name, center, navigator = (
        drive.vehicle,
        Center(plan, selector),
        Navigator(drive.vehicle, plan, drive.inputs[0]),
    )
    truth = drive.truth[~np.isnan(drive.truth[:, 1])]
    frames = np.searchsorted(truth[:, 0], [-math.inf, *(one.time + plan.dt / 2 for one in drive.inputs)])

    def tell(now: float, sender: str, message: Struct | None) -> Iterator[Record]:
        for output, to in center.receive(now, sender, message) if message else ():
            if to == RECORD:
                yield CENTER, now, output
            elif isinstance(output, MessageB):
                navigator.accept(output)

    for inputs, offers in zip(drive.inputs, drive.offers, strict=True):
        for frame in range(frames[inputs.step], frames[inputs.step + 1]):
            time, x, y, heading, speed = truth[frame].tolist()
            speeds = {} if math.isnan(speed) else {name: speed}
            yield MOCAP, time, Truth(time, frame, {name: Pose.planar(x, y, heading)}, speeds)
        for offer in offers:
            yield offer.sensor, inputs.time, offer
            yield from tell(inputs.time, offer.sensor, offer)
        yield name, inputs.time, inputs
        yield from tell(inputs.time, name, navigator.step(inputs))
        estimate = navigator.close()
        yield from ((name, inputs.time, record) for record in (*navigator.recorded(), estimate))


def record_drives(
    drives: Sequence[Drive], plan: Plan, out: Path | None, warnings: Sequence[str] = (), **origin: Any
) -> Path:
    """Serve each vehicle in turn as a target of one run, and give its folder. `origin` is the manifest's."""
    places = np.vstack(
        [each for one in drives for each in (one.truth[:, 1:3], (one.inputs[0].initial or [])[:2])]
    )
    (left, bottom), (right, top) = (
        (np.nanmin(places, axis=0) - 0.5).tolist(),
        (np.nanmax(places, axis=0) + 0.5).tolist(),
    )
    duration = round(max(len(drive.inputs) for drive in drives) * plan.dt, 6)
    plan = replace(plan, duration=duration, arena=Arena((left, right), (bottom, top)))
    manifest = new_manifest(plan, backend="dataset", host="dataset", inventory=None, **origin)
    folder, ended, now = new_folder(out, plan.name), Ended("completed", None), 0.0
    with closing(start_recording(folder, manifest)) as recorder:
        recorder.add(RUNNER, 0.0, Started(0.0, {}))
        for warning in warnings:
            recorder.add(
                RUNNER, 0.0, Notice("warning", "", warning if warning.endswith("?") else f"{warning}.")
            )
        try:
            for agent, now, message in (record for drive in drives for record in serve(drive, plan)):
                recorder.add(agent, now, message)
        except PluginError as error:
            ended = Ended("aborted", str(error), "plugin")
        recorder.add(RUNNER, duration if ended.status == "completed" else now, ended)
    if recorder.failure:
        raise LabError(f"{recorder.failure}.")
    return folder
