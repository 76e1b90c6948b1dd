"""`fab doctor`: looks for what would stand in the way of a deploy or a run, and changes nothing."""

import json
import re
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Literal

from msgspec import structs

from testbed.bus.knock import ANSWER, KNOCK, advice, answering
from testbed.bus.routes import BROKER, MOCAP
from testbed.deploy.answers import Answers, survey
from testbed.deploy.findings import Finding, verdict
from testbed.deploy.fleet import Fleet, Member, choose, each
from testbed.deploy.imports import damage_findings, import_findings
from testbed.deploy.needs import Facts, lacks_torch, obstacle, own_packages
from testbed.deploy.ros_checks import ros_findings
from testbed.deploy.ssh import Dialler
from testbed.deploy.staging import unwritable
from testbed.errors import InputError, LabError
from testbed.lab.calibration_files import camera_doubts
from testbed.lab.opening import Lab
from testbed.schema.inventory import Camera, Detector, Device

ROOM = 1e9  # bytes, for a venv, its wheels and a run's records
USB_3 = 5000  # Mbit/s
MOTIVE_PATIENCE = 15.0


def doctor(lab: Lab, dialler: Dialler, only: str | None = None) -> None:
    """Print the findings, and fail if any is a problem."""
    names = choose(lab, only)
    with Fleet(lab, [BROKER, *names], dialler) as fleet:
        running = [member.name for member in fleet.members if member.state.running]
        answers = survey(lab, running)
        with _hub_port(lab, BROKER in running) as port, _hub_answers_knocks(lab):
            found, errors = each(fleet.members, lambda member: list(_examine(member, answers, port)))
    found |= {name: [Finding("problem", str(error))] for name, error in (fleet.unreached | errors).items()}
    devices = {name: device for name, device in lab.inventory.devices.items() if name in names}
    for name in devices:
        found[name] += _files(lab, name)
    if MOCAP in names or any(device.rigid_body is not None for device in devices.values()):
        found.setdefault(MOCAP, []).extend(_rigid_bodies(lab, names, answers))
    order = [name for name in choose(lab, None) if name in found]
    for name in order:
        for level, text in found[name]:
            print(f"{level:8} {name:{max(map(len, order))}}  {text}")
    if count := sum(finding.level == "problem" for findings in found.values() for finding in findings):
        raise LabError(f"found {count} problem{'s' * (count > 1)}; each is shown with its fix.")


@contextmanager
def _hub_port(lab: Lab, broker_runs: bool) -> Iterator[Finding | None]:
    """Listen where the broker would, so that devices can try the way back before the first deploy."""
    address, port = lab.inventory.hub.address, lab.inventory.hub.port
    if lab.backend == "virtual" or broker_runs:
        yield None
        return
    try:
        listener = socket.create_server((address if address.startswith("127.") else "", port))
    except OSError as error:
        fix = "Stop the lab that uses it (`fab stop`), or change `hub.port`."
        yield Finding("problem", f"the bus cannot listen on port {port} ({error.strerror}). {fix}")
        return
    with listener:
        yield Finding("ok", f"port {port} is free")


def _hub_answers_knocks(lab: Lab) -> AbstractContextManager[None]:
    address, port = lab.inventory.hub.address, lab.inventory.hub.port
    if lab.backend == "virtual":
        return nullcontext()
    return answering(address if address.startswith("127.") else "", port)


def _way_to_hub(member: Member) -> Iterator[Finding]:
    hub = member.lab.inventory.hub
    yield verdict(problem := member.cannot_reach_hub(hub.port), "it reaches the hub")
    if problem is None:
        question, answer = KNOCK.decode(), ANSWER.decode()
        if member.link.call("knock", host=hub.address, port=hub.port, question=question, answer=answer):
            yield Finding("ok", f"its datagrams reach UDP port {hub.port}")
        else:
            yield Finding("warning", f"{advice(member.name, hub.port)}.")


def _examine(member: Member, answers: Answers, port: Finding | None) -> Iterator[Finding]:
    lab, facts = member.lab, member.facts()
    if member.host:
        yield Finding("ok", f"logged in to {member.host}{f' ({member.login})' * bool(member.login)}")
        if member.holder and (refusal := member.holder.refusal()):
            yield Finding("warning", str(refusal))
        yield from _way_to_hub(member)
        yield verdict(obstacle(facts), f"Python {facts.python} on {facts.machine}, with venv")
    if member.host or member.name == BROKER:
        full = f"only {facts.free / 1e6:.0f} MB are free at {facts.root}. Make room for {ROOM / 1e9:.0f} GB."
        problem = unwritable(facts) or (full if facts.free < ROOM else None)
        yield verdict(problem, f"{facts.free / 1e9:.0f} GB free at {facts.root}")
    if member.name == BROKER and port:
        yield port
    yield from damage_findings(member)
    if member.host and not obstacle(facts):
        with suppress(InputError):  # `_files` reports a mistake in `packages`
            yield from import_findings(member, facts)
    if member.device and lab.backend == "hardware":
        yield from _equipment(member, member.device, facts)
    status = answers.get(member.name)
    yield from ros_findings(member, facts, status.problem if status else None)
    yield _agent(member, answers)


def _agent(member: Member, answers: Answers) -> Finding:
    if member.name in answers:
        status = answers[member.name]
        return verdict(status.problem if status else None, "it answers on the bus")
    if member.state.running:
        return Finding("problem", f"it does not answer on the bus. See `fab logs --only {member.name}`.")
    return Finding("ok", "stopped" if member.state.history else "not deployed yet")


def _equipment(member: Member, device: Device, facts: Facts) -> Iterator[Finding]:
    for key, board in (("drive", device.drive), ("imu", device.imu)):
        if board and board.port and "://" not in board.port:
            port = member.link.call("serial_port", path=board.port)
            yield port_finding(key, board.port, port, () if port else member.link.call("uarts"))
    if device.camera:
        if device.camera.recording is None:
            yield camera_finding(member.link.call("cameras"), device.camera)
        if problem := lacks_torch(device, facts):
            yield Finding("problem", problem)


def port_finding(key: str, path: str, port: dict[str, object] | None, others: Sequence[str] = ()) -> Finding:
    """Judge what `steward.facts.serial_port` found."""
    if port is None:
        has = f" (it has {', '.join(others)})" if others else ""
        return Finding("problem", f"{path} does not exist{has}. {_port_fix(path, f'`{key}.port`')}")
    denied = f"{path} may not be opened. Run `sudo usermod -aG {port['group']} $USER` there, then restart it."
    return verdict(None if port["usable"] else denied, f"{path} may be opened")


def _port_fix(path: str, key: str) -> str:
    """A Pi 4's own UARTs are off until its firmware is told otherwise."""
    enable = "to /boot/firmware/config.txt and reboot"
    if path == "/dev/ttyAMA1":
        return (
            "Since Linux 6, a Pi 4's extra UARTs are ttyAMA2 to 5, numbered as their overlays are. Add one, "
            f"such as `dtoverlay=uart3`, {enable}, and correct {key} to match, such as /dev/ttyAMA3."
        )
    if found := re.fullmatch(r"/dev/ttyAMA([2-5])", path):
        return f"On a Pi 4, add `dtoverlay=uart{found[1]}` {enable}; or correct {key}."
    if path in ("/dev/ttyAMA0", "/dev/serial0", "/dev/ttyS0"):
        return f"On a Pi 4, add `enable_uart=1` and `dtoverlay=disable-bt` {enable}; or correct {key}."
    return f"Plug the board in, or correct {key}."


def camera_finding(speeds: list[float], camera: Camera) -> Finding:
    """Judge what `steward.facts.cameras` found."""
    if not speeds:
        return Finding("problem", "no RealSense camera is on its USB. Plug one into a USB 3 port.")
    if len(speeds) > 1 and camera.serial is None:
        return Finding("problem", f"it has {len(speeds)} RealSense cameras. Choose one with `camera.serial`.")
    if max(speeds) < USB_3:
        return Finding(
            "warning", "its RealSense is on USB 2, which limits its rate. Use a USB 3 port and cable."
        )
    return Finding("ok", "a RealSense is on USB 3")


def _files(lab: Lab, name: str) -> Iterator[Finding]:
    """What the hub is to send to a device."""
    device = lab.inventory.devices[name]
    try:
        own_packages(lab, name)
        alone = replace(lab, inventory=structs.replace(lab.inventory, devices={name: device}))
        alone.check_files()
    except InputError as error:
        yield Finding("problem", str(error))
    else:
        if device.camera and device.camera.calibration:
            yield Finding("ok", f"calibration {device.camera.calibration}")
        if device.camera and lab.backend == "hardware":
            devices = lab.inventory.devices
            targets = [car for car in devices if devices[car].role == "target"]
            yield from (
                Finding("warning", text) for text in camera_doubts(name, devices, targets, lab.folder)
            )
    if device.drive is not None and device.calibration is None:
        fix = f"Run `python -m calibration.car --device {name}`, and name its file as `calibration`."
        severity: Literal["ok", "warning"] = "warning" if lab.backend == "hardware" else "ok"
        yield Finding(severity, f"its steering, speed and braking have not been measured. {fix}")
    if device.camera is None or lab.backend != "hardware":
        return
    if device.camera.calibration is None:
        fix = "Run `python -m calibration.extrinsics`, and name its file as `camera.calibration`."
        yield Finding("warning", f"its camera's place is typed in, not calibrated. {fix}")
    weights = lab.path((device.detector or Detector()).weights)
    missing = f"the weights {weights} do not exist. Make them with `python -m calibration.detector`."
    yield verdict(None if weights.is_file() else missing, f"weights {weights}")


def _rigid_bodies(lab: Lab, names: list[str], answers: Answers) -> Iterator[Finding]:
    if lab.backend == "hardware" and lab.inventory.optitrack.driver == "ros2":
        return  # its topics are among the mocap agent's findings
    if status := answers.get(MOCAP):
        bodies = status.bodies
        if status.problem and not bodies:
            if MOCAP not in names:
                yield Finding("problem", status.problem)
            return
    elif lab.backend != "hardware":
        return
    else:
        try:
            bodies = _ask_motive(lab)
        except LabError as error:
            yield Finding("problem", str(error))
            return
    listed = ", ".join(f"{name} ({number})" for number, name in bodies.items()) or "none"
    for name, device in lab.inventory.devices.items():
        if (body := device.rigid_body) is not None and (name in names or MOCAP in names):
            absent = (
                f"Motive does not list {name}'s rigid body {body!r}; it has {listed}. Create it in Motive, "
                "or correct `rigid_body`."
            )
            known = body in bodies or body in bodies.values()
            yield verdict(None if known else absent, f"Motive lists {body!r}")


def _ask_motive(lab: Lab) -> dict[int, str]:
    command = [sys.executable, "-m", "devices.probe", "optitrack", "--frames", "1", "--json"]
    command += ["--inventory", str(lab.file), "--backend", lab.backend]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=MOTIVE_PATIENCE)
    except subprocess.TimeoutExpired:
        host = lab.inventory.optitrack.host
        raise LabError(
            f"Motive at {host} sends no frames. See `python -m devices.probe optitrack`."
        ) from None
    if done.returncode:
        raise LabError(done.stderr.strip().rpartition("\n")[2].removeprefix("error: "))
    return {body["id"]: body["name"] for body in json.loads(done.stdout.splitlines()[-1])["bodies"]}
