"""Labs and lockstep runs for tests."""

import fcntl
import hashlib
import math
import os
import tempfile
from pathlib import Path

import msgspec
from msgspec.structs import replace

from experiments.analysis.summary import summarize
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.own_lab import lab_for
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.running.lockstep_host import Lockstep
from experiments.storage.recorded_run import Run
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.schema.inventory import Virtual, VirtualCar


def shipped_lab(**devices):
    """The packaged lab, with some fields of some devices changed."""
    lab = open_lab(TEMPLATE / "inventory.yaml")
    changed = {name: replace(entry, **devices.get(name, {})) for name, entry in lab.inventory.devices.items()}
    return replace_inventory(lab, devices=changed)


def lone_car(flaws=None, **changes):
    """A lab with the packaged target alone, which is quick to run."""
    lab = shipped_lab(target={"virtual": Virtual(car=VirtualCar(**flaws or {})), **changes})
    return replace_inventory(lab, devices={"target": lab.inventory.devices["target"]})


def replace_inventory(lab, **changes):
    return type(lab)(replace(lab.inventory, **changes), lab.file, lab.folder)


def plan_of(scenario, *settings, lab=None):
    source = read_scenario(scenario, settings)
    return make_plan(lab or (lab_for(source) if source.scenario.inventory else shipped_lab()), source)


def fast_run(folder, scenario, *settings, lab=None):
    """A lockstep run, opened from its recording."""
    lab = lab or shipped_lab()
    record_run(lab, plan_of(scenario, *settings, lab=lab), folder, fast=True)
    return Run(folder)


def fast_summary(folder, scenario, *settings, lab=None):
    return summarize(fast_run(folder, scenario, *settings, lab=lab))


def shared_run(scenario, *settings):
    """A run in the shipped lab, only to be read. Equal plans are run once, by the first worker to ask."""
    plan = plan_of(scenario, *settings)
    folder = Path(
        os.environ["TESTBED_SHARED_RUNS"], hashlib.sha256(msgspec.json.encode(plan)).hexdigest()[:16]
    )
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            draft = Path(tempfile.mkdtemp(dir=folder.parent))
            record_run(shipped_lab(), plan, draft, fast=True)
            draft.rename(folder)
    return Run(folder)


def shared_summary(scenario, *settings):
    return summarize(shared_run(scenario, *settings))


def assert_main_job(summary):
    service = summary["service"]
    assert (summary["status"], summary["reason"]) == ("completed", None)
    assert service["rmse"]["position"] <= 0.75 * service["onboard_rmse"]["position"]
    assert service["within_requested"]["position"] >= 0.95
    assert service["level_met"] >= 0.95


class Rig(Lockstep):
    """A lockstep lab in which a test can lose messages, and watch the boards' wires."""

    def __init__(self, plan):
        self.records = []
        self.lose = lambda sender, name, message: False
        self.stops = {}  # when each car's board last went from driving to a standing command
        super().__init__(plan, TEMPLATE, lambda *record: self.records.append(record))

    def deliver(self, sender, name, message):
        if not self.lose(sender, name, message):
            super().deliver(sender, name, message)

    def car(self, name="target"):
        return self.surroundings.world.cars[name]

    def of(self, kind, agent=None):
        return [record for name, _, record in self.records if type(record) is kind and agent in (None, name)]

    def run(self, until=math.inf):
        """Step to a time of the scenario, or to the end of the run."""
        cars = self.surroundings.world.cars if hasattr(self.surroundings, "world") else {}
        boards = {name: car.board for name, car in cars.items() if car.board}
        while self.director.stage != "done" and self.now < (self.director.start or math.inf) + until:
            driving = [name for name, board in boards.items() if board.speed_command]
            self.step()
            self.stops |= {name: self.now for name in driving if not boards[name].speed_command}
        return self
