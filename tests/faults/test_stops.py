"""Each way to stop a run, on real processes and seen on the boards' wires. None of these needs root.

Their deadlines are asserted in lockstep, in `tests.experiments.running.test_safety`.
"""

import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from itertools import count
from pathlib import Path

import pytest
import zmq
from msgspec.structs import replace

from experiments.storage.recorded_run import Run
from testbed.bus.keys import Keyring
from testbed.bus.messages import Heartbeat, Prepare, Progress, Start, Truth
from testbed.bus.peer import Bus, pack
from testbed.lab import estop
from tests.faults.rig import CARS, Rig, processes_in, wait, write_lab
from tests.faults.trial import RUNNER, UNTIL_STOPPED, Case, Trial
from tests.labs import plan_of
from tests.support import command, need_root, program

pytestmark = pytest.mark.realtime


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("lab")) as rig:
        yield rig


@pytest.fixture
def trial(rig):
    trial = Trial(rig)
    yield trial
    estop.release(rig.folder)
    trial.clean_up()


def press_estop(trial):
    (leftover := trial.rig.folder / ".testbed/inventory-bench").mkdir(exist_ok=True)
    (leftover / "access.json").touch()
    done = command("testbed", "estop", cwd=trial.out)  # while the run holds the lab's lock
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "Every car was told to stop."), done.stderr
    assert "Confirmed by target, vehicle1." in done.stdout
    trial.await_stop(*CARS)


def refused_until_released(trial):
    folder = trial.rig.folder
    refused = command("experiments.run", "faults.yaml", cwd=folder)
    assert refused.returncode == 1 and "testbed estop --release" in refused.stderr
    assert command("testbed", "estop", "--release", cwd=folder).returncode == 0
    assert estop.engaged(folder) is None
    assert [len(trial.rig.changes(car)) for car in CARS] == [2, 2]


def interrupt(number, trial):
    trial.signal(RUNNER, number)


def not_latched(trial):
    assert estop.engaged(trial.rig.folder) is None


def order(method, trial):
    trial.rig.order(method)


CASES = [
    Case("`testbed estop`", press_estop, "emergency stop by", then=refused_until_released, short=True),
    Case("Ctrl-C", partial(interrupt, signal.SIGINT), "interrupted by Ctrl-C", then=not_latched, short=True),
    Case("SIGTERM", partial(interrupt, signal.SIGTERM), "interrupted by SIGTERM", short=True),
    Case("SIGHUP", partial(interrupt, signal.SIGHUP), "interrupted by SIGHUP"),
    Case("low battery", partial(order, "drain_battery"), "battery is at 6.00 V"),
    Case("silent board", partial(order, "mute_board"), "board was silent", may_alarm=True),
]


@pytest.mark.parametrize("case", [case.param for case in CASES])
def test_stop(trial, case):
    trial.carry_out(case)


def test_a_car_that_does_not_confirm_an_emergency_stop_is_named(trial):
    trial.start_run(UNTIL_STOPPED)
    trial.signal("vehicle1", signal.SIGSTOP)
    done = command("testbed", "estop", cwd=trial.rig.folder)
    assert done.returncode == 1 and "vehicle1 did not confirm" in done.stderr
    assert "Confirmed by target." in done.stdout and "Every car" not in done.stdout


@pytest.mark.parametrize(
    ("fault", "reason"), [("frozen", "ground truth and target disagree"), ("edit_mode", "Edit mode")]
)
def test_a_fault_of_the_virtual_motive_comes_over_its_wire(trial, fault, reason):
    trial.settings = [f"timeline=[{{at: 1.5, device: target, mocap: {{{fault}: true}}}}]"]
    trial.carry_out(Case(fault, lambda trial: None, reason))


def orders_to_drive(rig, run, ready):
    """All that the runner says to start the target, over and over."""
    plan, epoch = plan_of(rig.folder / "faults.yaml", lab=rig.lab), time.monotonic()
    for turn in count():
        now = time.monotonic() - epoch
        yield [
            Prepare(run, epoch, plan),
            Heartbeat(run, now),
            *([Start(run, now + 0.5)] * (ready() and turn > 10)),
        ]
        time.sleep(0.02)


def test_only_the_runners_key_moves_a_car(rig, tmp_path):
    def moves(send, patience, ready=lambda: True):
        rig.make_ready()
        deadline = time.monotonic() + patience
        for messages in orders_to_drive(rig, f"run {deadline}", ready):
            for message in messages:
                send(message)
            if any(map(rig.changes, CARS)) or time.monotonic() > deadline:
                break
        return any(map(rig.changes, CARS))

    def target_is_ready():
        news = [progress for name, progress in runner.receive() if name == "target"]
        return any(progress.waiting_for is None for progress in news)

    with Bus(rig.access, [Progress]) as runner:
        assert moves(runner.send, 30, target_is_ready), "these orders must work, or the rest shows nothing"
    wait(lambda: not any(map(rig.driving, CARS)), "the cars to miss their heartbeat")
    with (
        closing(zmq.Context.instance().socket(zmq.DEALER)) as keyless,
        Bus(replace(rig.access, key_file=str(Keyring(tmp_path).file(RUNNER)))) as stranger,
        Bus(replace(rig.access, key_file=str(rig.processes["rsu1"].key_file))) as observer,
    ):
        keyless.linger = 0
        keyless.connect(f"tcp://{rig.access.host}:{rig.access.port}")

        def send_as_each(message):
            with suppress(zmq.Again):  # once the broker has hung up on it
                keyless.send(pack(message, ""), zmq.NOBLOCK)
            stranger.send(message)
            observer.send(message)

        assert not moves(send_as_each, 2)
        assert not keyless.poll(0)
    assert "refused a key that is not this lab's" in rig.log("broker")
    assert "rsu1 may not send" in rig.log("broker")


def test_a_killed_runners_own_lab_ends_by_itself(tmp_path):
    write_lab(tmp_path)
    run = [sys.executable, "-m", "experiments.run", "faults.yaml", "--out", "run"]
    with subprocess.Popen(run, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as runner:
        try:
            said = ""
            while "phase assisted" not in said:
                said += (line := runner.stderr.readline())
                assert line, said
            time.sleep(1)
            assert len(processes_in(tmp_path)) == 10, "the runner, seven processes and two watchdogs"
        finally:
            runner.kill()
    wait(lambda: not processes_in(tmp_path), "its processes to end", 5)
    assert Run(tmp_path / "run").ended.status == "aborted"


def assert_stopped_with_advice(trial):
    assert trial.runner.wait(60) == 1
    assert [len(trial.rig.changes(car)) for car in CARS] == [2, 2]
    log = trial.rig.log(RUNNER)
    assert f"python -m experiments.report {trial.out}" in log and "Traceback" not in log


def test_a_recording_that_can_grow_no_more_stops_the_run(trial):
    trial.env = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would leave cut-off bytecode behind
    trial.start_run(UNTIL_STOPPED)
    limit = (trial.out / "run.mcap").stat().st_size + 1000
    resource.prlimit(trial.runner.pid, resource.RLIMIT_FSIZE, (limit, limit))
    assert_stopped_with_advice(trial)
    run = Run(trial.out)
    assert run.ended.status == "aborted" and run.messages(Truth)


@pytest.mark.long
def test_a_full_disk_leaves_a_recording_to_report_on_once_there_is_room(trial, tmp_path):
    need_root("mount a small file system")
    script = 'mkdir $1 && mount -t tmpfs -o size=2m small $1 && "${@:3}"; s=$?; cp -r $1 $2; exit $s'
    trial.wrapper = ["unshare", "--mount", "bash", "-c", script, "-", trial.out, tmp_path / "kept"]
    trial.start_run(UNTIL_STOPPED)
    with pytest.raises(OSError, match="No space left"):
        Path(f"/proc/{trial.runner.pid}/root{trial.out}/filler").write_bytes(bytes(3_000_000))
    assert_stopped_with_advice(trial)
    report = command("experiments.report", tmp_path / "kept")
    assert report.returncode == 0 and "aborted" in report.stdout


def test_an_emergency_stop_is_latched_even_if_the_disk_takes_no_more(tmp_path):
    limit = [program("prlimit", "util-linux"), "--fsize=0", sys.executable, "-B", "-m", "testbed", "estop"]
    done = subprocess.run(limit, cwd=tmp_path, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    assert estop.engaged(tmp_path)
