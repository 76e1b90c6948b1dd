"""Runs of the virtual lab, in lockstep."""

from msgspec.structs import replace

from calibration.common.saving import encode_yaml
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from testbed.lab.opening import TEMPLATE, open_lab

INVENTORY = TEMPLATE / "inventory.yaml"


def record(out, scenario, *settings, inventory=INVENTORY):
    lab = open_lab(inventory)
    folder, ended = record_run(lab, make_plan(lab, read_scenario(scenario, settings)), out, fast=True)
    assert ended.status == "completed", ended.reason
    return folder


def write_inventory(path, shape="box", change=lambda name, device: device):
    """The shipped lab with cars of this shape, and with each device that has a camera changed."""
    inventory, devices = open_lab(INVENTORY).inventory, {}
    for name, device in inventory.devices.items():
        device = replace(device, virtual=replace(device.virtual, shape=shape))
        devices[name] = change(name, device) if device.camera else device
    path.write_bytes(encode_yaml(replace(inventory, devices=devices)))
    return path
