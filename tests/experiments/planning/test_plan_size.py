"""A plan must fit on the bus."""

import math
import re

import pytest
from msgspec.structs import replace

from experiments.planning.plan_size import LIMIT, check_size
from experiments.running.carry_out import record_run
from testbed.bus.messages import Prepare
from testbed.bus.wire import MAX_MESSAGE, pack
from testbed.errors import InputError
from tests.labs import plan_of, shipped_lab
from tests.support import command


def circle(count):
    return [
        (1.5 * math.cos(math.tau * n / count), 1.5 * math.sin(math.tau * n / count)) for n in range(count)
    ]


def with_waypoints(count):
    plan = plan_of("degrade_gps")
    return replace(plan, cars={"target": replace(plan.cars["target"], path=[(0.1, 0.2)] * count)})


def test_a_run_refuses_before_it_makes_anything_and_names_a_number_that_fits(tmp_path):
    with pytest.raises(InputError, match=r"limit is 7\.99 MB.*`path` has 1,000,000 waypoints") as refusal:
        record_run(shipped_lab(), with_waypoints(1_000_000), tmp_path / "run")
    assert not list(tmp_path.iterdir())
    room = int(re.search(r"room for ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    check_size(plan := with_waypoints(room))
    assert 0.99 * LIMIT < len(pack(Prepare("r" * 300, 1.0, plan, 1.0), "target")) < MAX_MESSAGE


@pytest.mark.slow
def test_check_refuses_a_path_that_is_too_long_for_the_bus(tmp_path):
    (tmp_path / "path.csv").write_text("".join(f"{x:.9f},{y:.9f}\n" for x, y in circle(450_000)))
    done = command("experiments.run", "degrade_gps", "--set", "path=path.csv", "--check", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and "the bus's limit is 7.99 MB" in done.stderr
