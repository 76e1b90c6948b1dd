"""Failures of each process and each link, on a bench whose hosts are network namespaces.

The boards' wires end at the hub, so faults of the network are put on the bus's port alone: a real car keeps
its board when it loses the Wi-Fi.
"""

import os
import signal
import time
from datetime import datetime
from functools import partial
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from testbed.lab import estop
from testbed.recording.record_kinds import DriveCommand, Estimate
from testbed.schema.inventory import Safety
from tests.faults.rig import CARS, Rig, wait
from tests.faults.trial import RUNNER, Case, Trial
from tests.namespaces import Network
from tests.support import command, program

pytestmark = pytest.mark.realtime

DEVICES = (*CARS, "rsu1")
SMALL_SPOOL = (
    "import runpy, testbed.recording.spool as spool; spool.Spool.__init__.__defaults__ = (3000,); "
    "runpy.run_module('devices.agents', run_name='__main__')"
)


@pytest.fixture(scope="module")
def network():
    with Network(DEVICES) as network:
        for host in (network.hub, *network.hosts.values()):  # Linux's default, whatever this machine's is
            link = "lab" if host is network.hub else "eth0"
            host.ip(f"route replace 10.77.0.0/24 dev {link} congctl cubic")
        yield network


@pytest.fixture(scope="module")
def bench(network, tmp_path_factory):
    """One lab for all cases, so each also shows that the lab is fit for a run after the one before."""

    def enter(name):
        return network.hosts.get(name, network.hub).command()

    with Rig(tmp_path_factory.mktemp("bench"), network.hub.address, enter) as rig:
        yield rig


def drop(host, *matches):
    rules = "".join(f"{match} drop;" for match in matches)
    table = f"table inet faults {{ chain arrivals {{ type filter hook input priority 0; {rules} }}; }}"
    host.run(program("nft", "nftables"), "-f", "-", input=table)


def lose(trial, names, percent):
    """Drop this share of the packets between these devices and the bus, in each direction."""
    port, chance = trial.rig.access.port, f"numgen random mod 100 < {percent}" if percent < 100 else ""
    hosts = [trial.network.hosts[name] for name in names]
    drop(trial.network.hub, *(f"ip saddr {host.address} th dport {port} {chance}" for host in hosts))
    for host in hosts:
        drop(host, f"th sport {port} {chance}")


def heal(trial):
    for host in (trial.network.hub, *trial.network.hosts.values()):
        host.run(program("nft", "nftables"), "flush ruleset")


def await_effect(trial, name):
    """Wait for what must follow from the loss of a process, before it is back."""
    if name == "world":  # the boards are part of it, so there is no wire to watch
        time.sleep(1)
    elif name in ("center", "rsu1", "vehicle1"):
        trial.await_words(f"{name} fell silent")
        trial.await_stop(*{name}.intersection(CARS))
    else:
        trial.await_stop(*CARS)


def kill(name, trial):
    trial.rig.kill(name)
    await_effect(trial, name)
    if name != RUNNER:
        trial.rig.start(name)


def freeze(name, trial):
    trial.signal(name, signal.SIGSTOP)
    await_effect(trial, name)
    trial.signal(name, signal.SIGCONT)


def partition(name, trial, seconds=0):
    lose(trial, [name], 100)
    await_effect(trial, name)
    time.sleep(seconds)
    heal(trial)


def partition_for_good(trial):
    lose(trial, ["target"], 100)
    trial.await_stop(*CARS)
    trial.await_words("Waiting for the last records of target")


def lose_throughout(percent, trial):
    lose(trial, DEVICES, percent)
    wait(lambda: not trial.rig.driving("target"), "the end of the run", 60)
    heal(trial)


def misses_at_most(share, trial):
    estimates = trial.run.messages(Estimate)
    assert sum(estimate.missed for estimate in estimates) <= share * len(estimates)


def partition_motive(trial):
    port = trial.rig.access.port
    drop(trial.network.hub, f"udp sport != {port} udp dport != {port}")
    trial.await_stop(*CARS)


def restart_motive(trial):
    trial.rig.order("quit_motive")
    trial.await_stop(*CARS)
    trial.rig.order("start_motive")


def unplug(trial):
    trial.rig.order("unplug")
    trial.await_stop("vehicle1")
    trial.await_words("ALARM: target's drive board is out of reach")
    assert trial.rig.driving("target"), "no software can reach this board"
    trial.rig.order("plug_in")
    trial.await_stop("target")


def kill_watchdog(trial, number=signal.SIGKILL):
    (old,) = trial.rig.watchdogs("target")
    wait(lambda: "devices.watchdog" in Path(f"/proc/{old}/cmdline").read_text(), "it to be one")
    os.kill(old, number)
    wait(lambda: set(trial.rig.watchdogs("target")) - {old}, "a new watchdog")


def kill_watchdog_then_agent(trial, number=signal.SIGKILL):
    kill_watchdog(trial, number)
    (new,) = trial.rig.watchdogs("target")
    wait(lambda: Path(f"/proc/{new}/fd/1").resolve().name == "target.log", "it to be on watch")
    trial.began = time.monotonic()
    kill("target", trial)


def freeze_watchdog(trial):
    kill_watchdog(trial, signal.SIGSTOP)


def hold_for(seconds, trial):
    """The runner reads the inventory at each run, and the plan takes the setting to the cars."""
    lab = replace(trial.rig.lab.inventory, safety=Safety(hold=seconds))
    trial.rig.lab.file.write_bytes(msgspec.json.encode(lab))


def held_once(trial):
    (hold,) = trial.summary["holds"]
    assert 0.7 < hold["end"] - hold["start"] < 2
    assert trial.summary["overall"]["steps"] == pytest.approx(20 * (6 - hold["end"] + hold["start"]), abs=2)
    assert trial.rig.changes("target")[1] - trial.began < 0.6


def cut_for(seconds, trial):
    lose(trial, ["target"], 100)
    trial.began = time.monotonic()
    time.sleep(seconds)
    heal(trial)


def latched_until_released(trial):
    assert "testbed estop --release" in trial.rig.log(RUNNER) and "Ctrl-C" in estop.engaged(trial.rig.folder)
    again = command("experiments.run", "faults.yaml", cwd=trial.rig.folder)
    assert again.returncode == 1 and "the emergency stop is engaged" in again.stderr


def warned_of_parking(trial):
    assert any("vehicle1 parked for good" in warning for warning in trial.summary["warnings"])


def fake_wall_clock(name, trial):
    """Give one process a wall clock that is read from a file. Its monotonic clock stays the machine's."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        pytest.skip("libfaketime is missing: apt-get install libfaketime")
    (trial.rig.folder / "clock").write_text("+0")
    env = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(trial.rig.folder / "clock"),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    if name == RUNNER:
        trial.env = env
    else:
        trial.rig.start(name, env=env)


def step_wall_clock(trial):
    for offset in ("-3650d", "+3650d"):
        (trial.rig.folder / "clock.new").write_text(offset)
        (trial.rig.folder / "clock.new").replace(trial.rig.folder / "clock")
        time.sleep(2.1)


def clock_was_stepped(trial):
    year = int(trial.rig.log("target").splitlines()[-1][:4])
    trial.rig.start("target")
    assert year >= datetime.now().year + 9


def service_resumed(trial, seller=None):
    """The target stepped throughout, went unserved for a while, and was served again."""
    estimates = trial.run.messages(Estimate)
    assert [estimate.step for estimate in estimates] == list(range(round(trial.run.plan.duration / 0.05)))
    served = [seller in e.offered if seller else not e.missed for e in estimates]
    back = next(n["time"] for n in trial.summary["notices"] if n["kind"] == "back")
    assert not all(served[: round(back / 0.05)]) and any(served[round(back / 0.05) :])


def recording_is_nearly_whole(trial):
    recorded = [time for _, time, order in trial.run.of(DriveCommand, "target") if order.speed]
    assert recorded[-1] - recorded[0] >= trial.began - trial.rig.changes("target")[0] - 0.5


def losses_were_counted(trial):
    trial.rig.start("rsu1")
    assert trial.summary["lost_records"]["rsu1"] > 0


def carries_on(how, name, **options):
    """The case of an agent that a run can do without."""
    usual = {
        "notices": (f"lost {name}", f"back {name}"),
        "parks": name if name in CARS else None,
        "incomplete": (name,) if how is kill else (),
        "then": partial(service_resumed, seller="rsu1" if name == "rsu1" else None),
    }
    if name == "vehicle1":  # a parked camera need not see the target again
        usual["then"] = warned_of_parking
    return Case(f"{how.__name__} {name}", partial(how, name), **usual | options)


def aborts(how, name, reason, **options):
    return Case(f"{how.__name__} {name}", partial(how, name), reason, **options)


NO_TRUTH, NO_TARGET = "no ground truth", "target's agent fell silent"
NO_BOARDS = {"reason": f"{NO_TRUTH}|drive board was silent", "may_alarm": True}

CASES = [
    aborts(
        kill, RUNNER, "the runner was killed", incomplete=CARS, then=recording_is_nearly_whole, short=True
    ),
    aborts(freeze, RUNNER, "the runner stalled"),
    aborts(kill, "broker", "the bus went silent"),
    aborts(freeze, "broker", "the bus went silent"),
    carries_on(kill, "center"),
    carries_on(freeze, "center"),
    aborts(kill, "mocap", NO_TRUTH, incomplete=("mocap",)),
    aborts(freeze, "mocap", NO_TRUTH),
    aborts(kill, "world", **NO_BOARDS, incomplete=("world",)),
    aborts(freeze, "world", **NO_BOARDS),
    aborts(kill, "target", NO_TARGET, incomplete=("target",), short=True),
    aborts(freeze, "target", NO_TARGET, short=True),
    Case("kill target's watchdog", kill_watchdog, duration=3),
    Case("freeze target's watchdog", freeze_watchdog, duration=3),
    Case("kill the watchdog, then target", kill_watchdog_then_agent, NO_TARGET, incomplete=("target",)),
    Case(
        "freeze the watchdog, then kill target",
        partial(kill_watchdog_then_agent, number=signal.SIGSTOP),
        NO_TARGET,
        incomplete=("target",),
    ),
    Case(
        "Ctrl-C on a bench",
        lambda trial: trial.signal(RUNNER, signal.SIGINT),
        "Ctrl-C",
        then=latched_until_released,
        short=True,
    ),
    Case(
        "cut target's link for 1 s, with a hold",
        partial(cut_for, 1),
        holds=1,
        before=partial(hold_for, 2),
        then=held_once,
        short=True,
    ),
    Case(
        "cut target's link for 5 s, with a hold",
        partial(cut_for, 5),
        "`safety.hold` of 2 s",
        before=partial(hold_for, 2),
    ),
    Case(
        "kill target, with a hold",
        partial(kill, "target"),
        NO_TARGET,
        incomplete=("target",),
        before=partial(hold_for, 4),
    ),
    carries_on(kill, "vehicle1", duration=4, short=True),
    carries_on(freeze, "vehicle1"),
    carries_on(kill, "rsu1"),
    carries_on(freeze, "rsu1"),
    aborts(partition, "target", NO_TARGET, short=True),
    carries_on(partition, "vehicle1"),
    carries_on(partition, "rsu1"),
    Case(
        "partition target for good",
        partition_for_good,
        NO_TARGET,
        ("warning target",),
        incomplete=("target",),
    ),
    Case(
        "partition vehicle1 for 8 s", partial(partition, "vehicle1", seconds=8), parks="vehicle1", duration=14
    ),
    Case(
        "partition rsu1 until its spool overflows",
        partial(partition, "rsu1", seconds=1),
        incomplete=("rsu1",),
        before=lambda trial: trial.rig.start("rsu1", ("-c", SMALL_SPOOL)),
        then=losses_were_counted,
    ),
    Case("partition Motive", partition_motive, NO_TRUTH),
    Case("restart Motive", restart_motive, NO_TRUTH),
    Case(
        "unplug target's serial port",
        unplug,
        "drive board was silent",
        ("alarm target",),
        may_alarm=True,
        short=True,
    ),
    Case("drop 5 % of packets", partial(lose_throughout, 5), duration=20, then=partial(misses_at_most, 0.01)),
    Case(
        "drop 20 % of packets", partial(lose_throughout, 20), duration=20, then=partial(misses_at_most, 0.05)
    ),
    Case(
        "drop 20 % of packets for a short run",
        partial(lose_throughout, 20),
        duration=4,
        then=partial(misses_at_most, 0.2),
        short=True,
    ),
    Case(
        "drop 60 % of packets",
        partial(lose_throughout, 60),
        f"{NO_TARGET}|nothing from the hub",
        incomplete=DEVICES,
    ),
    Case("step runner's wall clock", step_wall_clock, before=partial(fake_wall_clock, RUNNER)),
    Case(
        "step target's wall clock",
        step_wall_clock,
        before=partial(fake_wall_clock, "target"),
        then=clock_was_stepped,
    ),
]


@pytest.mark.parametrize("case", [case.param for case in CASES])
def test_fault(bench, network, case):
    trial = Trial(bench, network)
    try:
        trial.carry_out(case)
    finally:
        heal(trial)
        hold_for(0, trial)
        estop.release(bench.folder)
        trial.clean_up()
