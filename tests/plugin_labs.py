"""A small lab in a folder of its own, with plug-ins beside its inventory."""

import shutil
from textwrap import dedent

from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.storage.recorded_run import Run
from testbed.lab.opening import open_lab
from tests.labs import Rig
from tests.support import ROOT

TARGET = "role: target, rigid_body: target, drive: {driver: kmc, port: a}, imu: {driver: witmotion, port: b}"
ANCHORS = {
    name: f"role: rsu, cost: {cost}, sensor: {{kind: range, position: {position}}}"
    for name, cost, position in [
        ("north", 1, [1, 2.7, 0.5]),
        ("east", 1.1, [5, 0, 0.5]),
        ("west", 1.2, [-5, 1, 1]),
    ]
}
SCENARIO = "duration: 2\ntimeline: [{at: 0, position: {noise: 0.11}, service: request}]\n"


class PluginLab:
    """One car and three range anchors, unless other `devices` take their places."""

    def __init__(self, folder, **devices):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        entries = {"target": TARGET, **ANCHORS, **devices}
        lines = [f"  {name}: {{{entry}}}\n" for name, entry in entries.items() if entry]
        self.write("inventory.yaml", "devices:\n" + "".join(lines))
        self.write("s.yaml", SCENARIO)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(dedent(text).lstrip("\n"))
        return self

    def with_examples(self):
        shutil.copytree(ROOT / "examples", self.folder / "examples")
        return self

    def install(self, entry_points):
        """What `pip install -e .` leaves, once the folder is on the path."""
        self.write("my_lab-0.1.dist-info/METADATA", "Name: my-lab\nVersion: 0.1\n")
        return self.write("my_lab-0.1.dist-info/entry_points.txt", entry_points)

    @property
    def lab(self):
        return open_lab(self.folder / "inventory.yaml")

    def plan(self, *lines):
        """Each of `lines` is a key of the scenario, as its file has it."""
        given = {line.partition(":")[0]: line for line in (*SCENARIO.splitlines(), *lines)}
        self.write("s.yaml", "\n".join(given.values()))
        return make_plan(self.lab, read_scenario(self.folder / "s.yaml"))

    def rig(self, *lines):
        return Rig(self.plan(*lines)).run()

    def run(self, *lines):
        out = self.folder / "runs" / str(len(list(self.folder.glob("runs/*"))))
        return Run(record_run(self.lab, self.plan(*lines), out, fast=True)[0])
