"""Fit a scenario to a lab, and refuse what that lab cannot do before anything moves."""

import json
import math
from collections.abc import Iterator
from random import Random

import msgspec
from msgspec.structs import asdict, replace

from devices.safety.speed_limit import close_calls, too_fast
from devices.safety.traffic import Places
from devices.uart.registry import check_drivers
from devices.virtual.world import parked_places, starting_place
from experiments.planning.fitted_noise import fitted_process, noise_figures
from experiments.planning.paths import Waypoints, check_path, load_path
from experiments.planning.plugins import pin_plugins
from experiments.planning.scenario import Car, Scenario, ScenarioFile, Simulation
from experiments.planning.timeline import Subjects, changed_by, plan_events, plan_triggers, trigger_problems
from experiments.planning.traces import plan_traces
from smc.noise import PROCESS_STEP
from testbed.bus.routes import HUB_NAMES
from testbed.cli import say
from testbed.errors import InputError
from testbed.lab.calibration_files import camera_doubts, camera_pose, car_surfaces
from testbed.lab.car_calibration import car_figures
from testbed.lab.opening import Lab, Problem
from testbed.schema.inventory import CarSize, Detector, Device, Drive, Ssh
from testbed.schema.plan import CarPlan, Plan

SIMULATED = "target"


def make_plan(lab: Lab, source: ScenarioFile) -> Plan:
    """The plan for one run of this scenario in this lab."""
    scenario, simulation = source.scenario, source.scenario.simulation
    if simulation is not None and lab.backend != "virtual":
        raise InputError(
            f"{source.name} is a simulation, which cannot run on {lab.backend}. Add --backend virtual."
        )
    lab.check_files()
    plugins = pin_plugins(lab, source)
    devices = (
        {SIMULATED: _simulated_vehicle(simulation, scenario)} if simulation else _lab_devices(lab, scenario)
    )
    cars = _cast(scenario, devices)
    observers = list(simulation.sensors) if simulation else [name for name in devices if devices[name].sells]
    scripted = simulation is None and lab.backend != "hardware"  # only the virtual Motive takes orders
    bodies = [name for name, device in devices.items() if scripted and device.rigid_body is not None]
    subjects = _subjects(cars, observers, bodies)
    source.document.convert(Scenario, check=lambda _: _problems(scenario, devices, cars, subjects))
    for name in [name for name in scenario.cars if name not in cars]:
        if name in devices:
            say(f"warning: {name} has no `drive` in this lab, so it stands still in {source.name}.")
        else:
            say(f"warning: this lab has no {name}, so {source.name} runs without that car.")
    if scenario.settle >= scenario.duration:
        say(f"warning: `settle` leaves out the first {scenario.settle:g} s, so the run will have no figures.")
    if lab.backend == "hardware" and any(event.service for event in scenario.timeline):
        for name in filter(lambda name: devices[name].camera, observers):
            for doubt in camera_doubts(name, devices, subjects["service"][0], lab.folder):
                say(f"warning: {doubt}")
    arena = simulation.arena if simulation else lab.inventory.arena
    plans = {}
    for name, car in cars.items():
        key = "path" if car.path is None else f"cars.{name}.path"
        spec = scenario.path if car.path is None else car.path
        waypoints = load_path(spec, source.folder_of(f"{key}.file"))
        if waypoints.speeds and car.speed is None and "speed" in source.changed:
            say(f"warning: {name} drives at its path's own speeds; `cars.{name}.speed` would limit them.")
        check_path(
            waypoints, spec if isinstance(spec, str) else f"{source.name}: {key}", devices[name], arena
        )
        waypoints = waypoints.starting_at(car.start, f"{source.name}: cars.{name}.start")
        figures = car_figures(name, devices[name], lab.folder)
        plans[name] = replace(_car_plan(scenario, car, waypoints), figures=figures)
        devices[name] = replace(
            devices[name], braking=min(devices[name].braking, figures.braking or math.inf)
        )
    events, triggers = plan_events(source, subjects), plan_triggers(scenario, subjects)
    plan = Plan(
        name=source.name,
        seed=scenario.seed,
        duration=round(round(scenario.duration / PROCESS_STEP) * PROCESS_STEP, 6),
        settle=scenario.settle,
        arena=arena,
        margin=scenario.margin,
        safety=lab.inventory.safety,
        devices=devices,
        cars=plans,
        cameras={
            name: camera_pose(device, lab.folder)[0] for name, device in devices.items() if device.camera
        },
        surfaces={
            name: list(known)
            for name, device in devices.items()
            if (known := car_surfaces(device, lab.folder, devices))
        },
        ideal_sensors=simulation.sensors if simulation else None,
        noise=scenario.noise,
        figures=noise_figures(lab, source) if scenario.estimator == "robust" else None,
        fitted_process=fitted_process(lab, source),
        certificate=scenario.certificate,
        model=scenario.named("model").name,
        estimator=scenario.named("estimator").name,
        selector=scenario.named("selector").name,
        controller=scenario.named("controller").name,
        plugins=plugins,
        p=scenario.p,
        levels={level: list(box) for level, box in scenario.levels.items()},
        level=scenario.level,
        events=events,
        triggers=triggers,
        traces=plan_traces(source, [*(event for each in triggers for event in each.events), *events]),
        snapshots=scenario.snapshots,
    )
    parked = {} if lab.backend == "hardware" else parked_places(devices, plan)
    source.document.convert(Scenario, check=lambda _: _too_fast(scenario, plan, parked))
    for doubt in close_calls(plan, parked):
        say(f"warning: {doubt}")
    return plan


def describe(source: ScenarioFile, plan: Plan) -> str:
    """The resolved scenario as JSON, with each path described rather than listed."""
    resolved = json.loads(msgspec.json.encode(source.scenario))
    resolved["cars"] = {}
    for name, car in plan.cars.items():
        path = {
            "points": len(car.path),
            "length": Waypoints(car.path, car.closed).length,
            "closed": car.closed,
        }
        resolved["cars"][name] = {"path": path, "speed": car.speed, "target": car.target}
    return json.dumps(
        {"name": plan.name, **resolved, "path": resolved["cars"][plan.targets[0]]["path"]}, indent=2
    )


def _lab_devices(lab: Lab, scenario: Scenario) -> dict[str, Device]:
    """The inventory's devices as agents need them: with the scenario's cameras, and without logins."""
    settings = {key: value for key, value in asdict(scenario.cameras).items() if value is not None}
    settings.pop("noise_file", None)
    if lab.backend != "virtual":
        settings["mode"] = "geometric"  # a bench has neither the SDK nor weights
    devices = {}
    for name, device in lab.inventory.devices.items():
        if lab.backend == "virtual":
            check_drivers(device)
        camera, detector = replace(device.virtual.camera, **settings), device.detector
        if device.camera is not None and camera.mode == "rendered":
            detector = detector or Detector()
            detector = replace(detector, weights=str(lab.path(detector.weights)))
        virtual = replace(device.virtual, camera=camera)
        devices[name] = replace(device, ssh=Ssh(), host=None, detector=detector, virtual=virtual)
    return devices


def _simulated_vehicle(simulation: Simulation, scenario: Scenario) -> Device:
    wheelbase = simulation.wheelbase
    return Device(
        role="target",
        rigid_body=SIMULATED,
        wheelbase=wheelbase,
        size=CarSize(1.5 * wheelbase, 0.6 * wheelbase, 0.5 * wheelbase, 0.25 * wheelbase),
        max_speed=simulation.max_speed,
        kinematics="differential" if scenario.named("model").name == "unicycle" else "ackermann",
        braking=8.0,
        drive=Drive(driver="simulated", port=""),
    )


def _cast(scenario: Scenario, devices: dict[str, Device]) -> dict[str, Car]:
    """The cars that drive. The first target that `cars` does not name takes the scenario's own path."""
    unnamed = [name for name in devices if devices[name].role == "target" and name not in scenario.cars]
    cars = {name: Car() for name in unnamed[:1]} | scenario.cars
    return {
        name: replace(cars[name], target=cars[name].target or device.role == "target")
        for name, device in devices.items()
        if name in cars and device.drive is not None
    }


def _subjects(cars: dict[str, Car], observers: list[str], bodies: list[str]) -> Subjects:
    targets = [name for name, car in cars.items() if car.target]
    linked = list(dict.fromkeys(targets + observers))
    subjects = dict.fromkeys(("position", "imu", "encoder", "service"), (targets, targets))
    subjects |= dict.fromkeys(("camera", "price"), (observers, observers))
    return subjects | {"link": (linked, linked), "mocap": (bodies, bodies), "speed": (list(cars), targets)}


def _problems(
    scenario: Scenario,
    devices: dict[str, Device],
    cars: dict[str, Car],
    subjects: Subjects,
) -> Iterator[Problem]:
    yield from trigger_problems(scenario, subjects)
    drivable = ", ".join(name for name, device in devices.items() if device.drive) or "none"
    if not subjects["service"][0]:
        yield (), "this lab has no device with `role: target`; add one to the inventory"
    for name in scenario.simulation.sensors if scenario.simulation else ():
        if name in (SIMULATED, *HUB_NAMES) or "/" in name or not name:
            yield ("simulation", "sensors", name), "this name is taken or holds a '/'; choose another"
    for name, car in scenario.cars.items():
        if name not in cars and not car.optional:
            yield ("cars", name), f"the inventory has no such car with a `drive`; it has {drivable}"
    speeds: list[tuple[tuple[str | int, ...], str, float]] = [
        (("speed",), name, scenario.speed)
        if car.speed is None
        else (("cars", name, "speed"), name, car.speed)
        for name, car in cars.items()
    ]
    for index, event in enumerate(scenario.timeline):
        for change in event.changes():
            allowed = subjects[change][0]
            if change == "mocap" and not allowed:
                yield (
                    ("timeline", index, "mocap"),
                    "this needs the virtual Motive, which neither `hardware` nor a simulation has; remove it",
                )
            elif event.device is not None and event.device not in allowed:
                yield (
                    ("timeline", index, "device"),
                    f"`{change}` applies to {', '.join(allowed) or 'nothing here'}",
                )
            elif change == "speed" and event.speed is not None:
                names = changed_by(event, change, subjects)
                speeds += [(("timeline", index, "speed"), name, event.speed) for name in names]
    for keys, name, speed in speeds:
        if speed > devices[name].max_speed:
            yield (
                keys,
                f"{speed:g} m/s is above {name}'s `max_speed` of {devices[name].max_speed:g}; lower it",
            )


def _too_fast(scenario: Scenario, plan: Plan, parked: Places) -> Iterator[Problem]:
    for name, car in plan.cars.items():
        if problem := too_fast(plan, name, parked):
            own = scenario.cars.get(name, Car()).speed is not None
            keys: tuple[str | int, ...] = ("cars", name, "speed") if own else ("speed",)
            speeds = [(car.speed, keys)] + [
                (event.speed, ("timeline", index, "speed"))
                for index, event in enumerate(scenario.timeline)
                if event.speed and (event.device == name if event.device else car.target)
            ]
            limit = f"; its path has its own speeds, which `cars.{name}.speed` limits" if car.speeds else ""
            yield max(speeds, key=lambda pair: pair[0])[1], problem + limit


def _car_plan(scenario: Scenario, car: Car, waypoints: Waypoints) -> CarPlan:
    speed = max(waypoints.speeds or [scenario.speed]) if car.speed is None else car.speed
    plan = CarPlan(waypoints.points, waypoints.closed, speed, car.target, speeds=waypoints.speeds)
    if scenario.simulation is None:
        return plan
    random, sigma = Random(f"{scenario.seed}/initial"), math.sqrt(scenario.noise.initial)
    return replace(
        plan, initial=[random.gauss(value, sigma) for value in (*starting_place(plan), plan.speed)]
    )
