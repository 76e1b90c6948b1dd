"""Runs of the virtual lab, in lockstep."""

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
