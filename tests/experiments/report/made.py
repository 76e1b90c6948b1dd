"""Runs for tests: written record by record, so that every figure is known, or made in the virtual lab."""

import math
from html.parser import HTMLParser

import numpy as np

from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.storage.run_folder import new_manifest, start_recording
from smc.messages import Measurement, MessageC
from testbed.bus.messages import Truth
from testbed.geometry import Pose
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.recording.record_kinds import Ended, Estimate, Started
from testbed.schema.inventory import Arena
from testbed.schema.plan import CarPlan, Plan

START = 100.0
COMPLETED = Ended("completed", None)
BOX = [0.2, 0.2, 0.2, 0.2]


def plan(targets=("car",), **changes):
    cars = {name: CarPlan([], False, 0.0, True) for name in targets}
    fixed = {"name": "made", "seed": 0, "duration": 1.0, "dt": 0.25, "arena": Arena(), "margin": 0.5}
    method = {"estimator": "paper", "selector": "certified", "p": 0.95, "levels": {1: BOX}, "level": 1}
    return Plan(**fixed | method | {"devices": {}, "cars": cars, "events": []} | changes)


def truth(time, x=0.0, y=0.0, heading=0.0, speed=0.0, car="car"):
    speeds = {} if speed is None else {car: speed}
    return "mocap", time, Truth(START + time, 0, {car: Pose.planar(x, y, heading)}, speeds)


def estimate(time, state=(0, 0, 0, 0), car="car", **changes):
    fields = {"covariance": (0.01 * np.eye(4)).tolist(), "certified": BOX, "onboard": [0.3, 0.4, 0, 0]}
    return car, time, Estimate(step=0, time=START + time, state=list(state), **fields | changes)


def offer(time, sensor, x, y, car="car", latency=0.07):
    position = Measurement([[1, 0, 0, 0], [0, 1, 0, 0]], [[0.02, 0], [0, 0.02]], [x, y])
    return "center", time + latency, MessageC(sensor, car, round(time * 100), START + time, position, 1.0)


def write(folder, records, plan, ended=COMPLETED, started=True, **origin):
    """Record these agents, times from the start, and messages."""
    folder.mkdir(exist_ok=True)
    origin = {"backend": "virtual", "host": "lockstep", "inventory": None, "scenario": None} | origin
    recorder = start_recording(folder, new_manifest(plan, **origin))
    if started:
        recorder.add("runner", START, Started(START, {}))
    for agent, time, message in records:
        recorder.add(agent, START + time, message)
        if time % 0.5 == 0:
            recorder.flush()
    if ended:
        recorder.add("runner", START + plan.duration, ended)
    recorder.close()
    return folder


def circling(plan, sensor="camera", error=0.05, **changes):
    """Each target drives a circle with a known error, and buys from one sensor at every step."""
    bought = {"requested": BOX, "offered": [sensor], "payments": {sensor: 1.5}} | changes
    for time in np.arange(0, plan.duration, plan.dt).tolist():
        for radius, car in enumerate(plan.targets, 1):
            x, y = radius * math.cos(time), radius * math.sin(time)
            yield truth(time, x, y, car=car)
            yield offer(time, sensor, x + 0.03, y, car)
            yield estimate(time, (x + error, y, 0, 0), car, onboard=[x + 0.3, y + 0.4, 0, 0], **bought)


def virtual_run(folder, settings=(), change=lambda plan: plan):
    """Run `degrade_gps` in lockstep in the shipped lab."""
    lab, source = open_lab(TEMPLATE / "inventory.yaml"), read_scenario("degrade_gps", settings)
    return record_run(lab, change(make_plan(lab, source)), folder, fast=True, scenario=source.scenario)[0]


class Html(HTMLParser):
    """A page's tags, the text of each element that has an id, and all its text."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.by_id, self.text, self._open = set(), {}, "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if name := dict(attributes).get("id"):
            self.by_id[name] = ""
            self._open.append((tag, name))

    def handle_endtag(self, tag):
        if self._open and self._open[-1][0] == tag:
            self._open.pop()

    def handle_data(self, data):
        data = data.replace("\u00a0", " ")
        self.text += data
        for _, name in self._open:
            self.by_id[name] += data
