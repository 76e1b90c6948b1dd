"""Which parts make up each agent in a run."""

from pathlib import Path

from devices.agents.agent import Agent
from devices.agents.center import Center
from devices.agents.mocap import Mocap
from devices.agents.observer import IdealObserver, Observer
from devices.agents.odometer import Odometer
from devices.agents.part import Part
from devices.agents.pilot import Pilot
from devices.agents.provider import Provider
from devices.agents.rehearsal import Rehearsal
from devices.agents.target import Target
from devices.agents.vehicle import OwnPose, Vehicle
from testbed.bus.messages import Prepare
from testbed.bus.routes import CENTER, MOCAP
from testbed.lab.calibration_files import camera_pose, car_surfaces
from testbed.plugins import PluginError
from testbed.plugins.pinning import check_held
from testbed.schema.inventory import Device


def assemble(name: str, prepare: Prepare, now: float, installed: Device | None, folder: Path) -> Agent:
    """An agent's logic, from nothing. `installed` names its calibration files in `folder`."""
    try:
        check_held(name, prepare.plan.plugins)
        return Agent(name, prepare, _parts(name, prepare, installed, folder), now)
    except PluginError as error:
        refusing = Agent(name, prepare, [], now)
        refusing.fail(now, str(error))
        return refusing


def _parts(name: str, prepare: Prepare, installed: Device | None, folder: Path) -> list[Part]:
    plan = prepare.plan
    parts: list[Part] = []
    if name == CENTER:
        parts.append(Center(plan))
    elif name == MOCAP:
        parts.append(Mocap(plan))
    elif name in (plan.ideal_sensors or {}):
        parts.append(IdealObserver(name, plan))
    elif installed is not None and name in plan.devices:
        parts += _device_parts(name, prepare, installed, folder)
    return parts


def _device_parts(name: str, prepare: Prepare, installed: Device, folder: Path) -> list[Part]:
    plan = prepare.plan
    pilot = Pilot(name, prepare) if name in plan.cars else None
    pose = OwnPose(name) if installed.role == "vehicle" else None
    parts: list[Part | None] = [pilot, pose]  # the pilot first: its reasons to stop come before any step
    if pilot is not None and plan.ideal_sensors is None:
        parts.append(Odometer(name, prepare, pilot))  # before a step changes the command
    if pilot is not None and plan.cars[name].moves:
        parts.append(Rehearsal(name, plan, pilot))
    elif pilot is not None and name in plan.targets:
        parts.append(Target(name, prepare, pilot))
    elif pose is not None:
        parts.append(Vehicle(pose, pilot, plan.dt))
    if installed.camera is not None and name in plan.cameras:
        surfaces = car_surfaces(installed, folder, plan.devices)
        parts.append(Observer(name, plan, *camera_pose(installed, folder), pose, surfaces))
    if installed.sensor is not None and plan.devices[name].sensor is not None:
        parts.append(Provider(name, plan))
    return [part for part in parts if part is not None]
