"""While a lab is upgraded or rolled back, the release's processes and today's share a bus."""

import json
import subprocess
import sys
from contextlib import ExitStack

import pytest

from testbed.bus.messages import Estop, Prepare, Progress, Status
from testbed.bus.peer import Bus
from testbed.lab.process_table import lab_processes, publish_access
from tests.labs import shipped_lab
from tests.release import unpack_release
from tests.support import ROOT, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    try:
        return unpack_release(tmp_path_factory.mktemp("release"))
    except LookupError as error:
        pytest.skip(str(error))


# The release's own configurations, and a plan that its agents can read.
RELEASED = """
import sys, msgspec, pathlib
from experiments.planning import make_plan
from experiments.scenario import read_scenario
from testbed.lab import TEMPLATE, open_lab
from testbed.processes import lab_processes
lab, state = open_lab(TEMPLATE / "inventory.yaml"), pathlib.Path(sys.argv[1])
for process in lab_processes(lab, state):
    process.link_into(state / "old" / process.name)
print(msgspec.json.encode(make_plan(lab, read_scenario("degrade_gps"))).decode())
"""


@pytest.mark.parametrize(("broker", "agent"), [("old", "old"), ("old", "new"), ("new", "old")])
def test_todays_commands_hear_an_agent_and_stop_it(release, tmp_path, broker, agent):
    lab, trees = shipped_lab(), {"old": release, "new": ROOT}
    plan = json.loads(subprocess.check_output([sys.executable, "-c", RELEASED, tmp_path], cwd=release))
    plan["levels"] = {int(level): box for level, box in plan["levels"].items()}
    for process in lab_processes(lab, tmp_path):
        process.link_into(tmp_path / "new" / process.name)
    access, heard = publish_access(lab, tmp_path), []
    far = tmp_path / agent / "target/agent.json"  # by a name, so that the release keeps its spare connections
    far.write_text(far.read_text().replace('"127.0.0.1"', '"localhost"', 1))

    def hears(wanted, *orders):
        for order in orders:
            runner.send(order)
        heard.extend(message for sender, message in runner.receive(0.05) if sender == "target")
        return any(map(wanted, heard))

    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "log").open("wb"))
        for age, name, module in ((broker, "broker", "testbed.broker"), (agent, "target", "devices.agents")):
            command = [sys.executable, "-m", module, tmp_path / age / name / "agent.json", "--tethered"]
            stack.enter_context(subprocess.Popen(command, cwd=trees[age], stdin=subprocess.PIPE, stderr=log))
        runner = stack.enter_context(Bus(access, [Status, Progress]))
        wait_for(
            lambda: hears(lambda message: isinstance(message, Status) and message.uptime > 2), "a status"
        )
        prepare = Prepare("run", 0.0, plan)
        wait_for(lambda: hears(lambda message: isinstance(message, Progress), prepare), "its answer")
        wait_for(lambda: hears(lambda message: getattr(message, "halt", None), Estop("me")), "its stop")
        assert not runner.blocked
    refusals = [line for line in (tmp_path / "log").read_text().splitlines() if "refused" in line]
    # The release's broker has no route for a stop's confirmation; the halt in `Progress` has told of it.
    assert all(broker == "old" and "may not send 'Stopped'" in line for line in refusals), refusals
