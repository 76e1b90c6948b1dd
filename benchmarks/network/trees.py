"""Today's code and the first release's, each run in processes of its own.

The scripts here import from the release's paths, which today's code keeps.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.errors import LabError

# At the paper's levels the robust estimator buys nothing, so it is given one that needs the cameras.
SETTINGS = {"paper": ["estimator=paper"], "robust": ["estimator=robust", "level=[0.04,0.04,0.3,0.35]"]}

_START = """
import json, sys, tempfile, time
from pathlib import Path
from experiments.planning import make_plan
from experiments.runner import record_run
from experiments.scenario import read_scenario
from testbed.lab import TEMPLATE, open_lab
from testbed.processes import lab_processes, publish_access
folder, settings = Path(sys.argv[1]), sys.argv[2:]
"""

SET_UP = f"""{_START}
lab = open_lab(folder / "inventory.yaml")
table = {{p.name: [p.module, str(p.link_into(folder / p.name))] for p in lab_processes(lab, lab.state)}}
print(json.dumps([publish_access(lab, lab.state).port, table]))
"""

RUN = f"""{_START}
from experiments.runner import Watcher
class Announcer(Watcher):
    def progress(self, director, now):
        print(director.stage if now > (director.start or now) else "waiting", flush=True)
lab = open_lab(folder.parent / "inventory.yaml")
record_run(lab, make_plan(lab, read_scenario("degrade_gps", settings)), folder, watcher=Announcer())
"""

LOCKSTEP = f"""{_START}
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
lab = open_lab(TEMPLATE / "inventory.yaml")
plan, began = make_plan(lab, read_scenario("degrade_gps", settings)), time.process_time()
with tempfile.TemporaryDirectory() as out:
    record_run(lab, plan, Path(out), fast=True)
print(plan.duration / (time.process_time() - began))
"""

LOAD = """
import sys
from benchmarks import load
load.STEPS, vehicles = int(sys.argv[1]), int(sys.argv[2])
trips = load.measure(vehicles, *sys.argv[3:]).round_trips
print(1 - sum(trip <= load.STEP for trip in trips) / (load.STEPS * vehicles))
"""

SELECT = """
import time
import numpy as np
from benchmarks.selection import draw, highs, muted
from smc import select
rng, ours, theirs = np.random.default_rng(10), 0.0, 0.0
for _ in range(3):
    problems, began = [draw(10, rng) for _ in range(100)], time.process_time()
    for one in problems:
        select(one.covariance, one.sensors, one.box)
    ours, began = ours + time.process_time() - began, time.process_time()
    with muted():
        for one in problems:
            highs(one.costs, one.values, one.demand)
    theirs += time.process_time() - began
print(theirs / ours)
"""


@dataclass(frozen=True)
class Tree:
    """One version's files."""

    root: Path

    @property
    def environment(self) -> dict[str, str]:
        """Under which Python, started in `root`, runs this version as a deployed lab does."""
        kept = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        return kept | {"PYTHONPATH": str(self.root), "OPENBLAS_NUM_THREADS": "1"}

    def evaluate(self, script: str, *arguments: object) -> Any:
        """What the script prints, as JSON."""
        command = [sys.executable, "-c", script, *map(str, arguments)]
        done = subprocess.run(command, cwd=self.root, env=self.environment, capture_output=True, text=True)
        if done.returncode:
            raise LabError(f"a measurement in {self.root} failed:\n{done.stderr}")
        return json.loads(done.stdout)


TODAY = Tree(Path(__file__).parents[2])
