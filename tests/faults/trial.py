"""One run of `python -m experiments.run` with a fault in it, and what must hold after every such run."""

import json
import re
import shutil
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import pytest

from experiments.storage.recorded_run import Run
from testbed.recording.record_kinds import DriveCommand
from tests.faults.rig import CARS, wait
from tests.support import command

RUNNER = "runner"
UNTIL_STOPPED = 60  # the duration of a run that a fault must end


@dataclass(frozen=True)
class Case:
    """A fault, and the reason that the run must give for ending. With no reason, it must complete."""

    name: str
    fault: Callable
    reason: str | None = None
    notices: tuple[str, ...] = ()  # each `KIND AGENT`
    may_alarm: bool = False
    parks: str | None = None  # a car that stops for good although the run goes on
    holds: int = 0  # how often the cars wait and drive on
    duration: float = 6  # of a run that completes
    incomplete: tuple[str, ...] = ()  # agents that may not get all their records delivered
    before: Callable = lambda trial: None
    then: Callable = lambda trial: None  # further checks
    short: bool = False

    @property
    def param(self):
        return pytest.param(self, id=self.name, marks=() if self.short else pytest.mark.long)


class Trial:
    def __init__(self, rig, network=None):
        self.rig, self.network, self.out = rig, network, rig.folder / "run"
        self.wrapper, self.env, self.settings = [], {}, []  # of the runner

    def start_run(self, duration):
        shutil.rmtree(self.out, ignore_errors=True)
        self.rig.make_ready()
        run = ["-m", "experiments.run", "faults.yaml", "--set", f"duration={duration}", "--out", self.out]
        run += [word for setting in self.settings for word in ("--set", setting)]
        self.rig.spawn(RUNNER, [*self.wrapper, sys.executable, *run], self.env)
        self.runner = self.rig.children[RUNNER]
        wait(
            lambda: all(map(self.rig.driving, CARS)) or self.runner.poll() is not None, "the cars to move", 60
        )
        assert self.runner.poll() is None, self.rig.log(RUNNER)

    def signal(self, name, number):
        self.rig.children[name].send_signal(number)

    def await_stop(self, *cars):
        """Call while the fault lasts, to show that the stop does not depend on its repair."""
        wait(lambda: not any(map(self.rig.driving, cars)), f"a stop on the wire of {cars}", 10)

    def await_words(self, words):
        wait(lambda: words in self.rig.log(RUNNER), f"the runner to say {words!r}", 10)

    def carry_out(self, case):
        """Run the case, check it, and print what was seen as a row of a table."""
        case.before(self)
        self.start_run(UNTIL_STOPPED if case.reason else case.duration)
        time.sleep(0.6)
        self.began = time.monotonic()
        case.fault(self)
        status = self.runner.wait(60)
        if status == -signal.SIGKILL:
            assert command("experiments.report", self.out).returncode == 0
        else:
            assert status == bool(case.reason), self.rig.log(RUNNER)
        self.run, self.summary = Run(self.out), json.loads((self.out / "summary.json").read_text())
        self._check_report(case, said=status >= 0)
        for car in CARS:
            self._check_car(case, car)
        wait(lambda: not self.rig.strays(), "stray processes to end", 5)
        assert all(self.rig.children[name].poll() is None for name in self.rig.processes)
        case.then(self)
        stops = (self._stop_of(case, car) for car in CARS)
        print("", case.name, *stops, status, self.summary["reason"] or "completed", "", sep=" | ")

    def clean_up(self):
        """Keep a failed case from failing the next."""
        if RUNNER in self.rig.children:
            self.rig.kill(RUNNER)
        for name in self.rig.processes:
            self.signal(name, signal.SIGCONT)
            if self.rig.children[name].poll() is not None:
                self.rig.start(name)
        self.await_stop(*CARS)

    def _check_report(self, case, said):
        summary, log = self.summary, self.rig.log(RUNNER)
        assert summary["status"] == ("aborted" if case.reason else "completed")
        assert "Traceback" not in log
        assert summary["status"] in (self.out / "report.html").read_text()
        if case.reason:
            assert re.search(case.reason, summary["reason"])
            assert not said or summary["reason"] in log
        notices = {f"{notice['kind']} {notice['agent']}" for notice in summary["notices"]}
        assert notices >= set(case.notices)
        assert case.may_alarm or not re.search("ALARM(?!: with the bus silent)", log)
        assert set(summary["lost_records"]) <= set(case.incomplete)

    def _check_car(self, case, car):
        started, *held, stopped = self.rig.changes(car)
        assert len(held) == 2 * case.holds, f"{car} must stay stopped, unless the stop is a hold"
        assert stopped > self.began
        if not case.reason:
            assert (stopped - started > case.duration - 1) == (car != case.parks)
        if car not in case.incomplete:
            recorded = [order.speed for order in self.run.messages(DriveCommand, car) if order.speed]
            obeyed = [order.speed for order in self.rig.wire(car) if order.speed]
            assert recorded[: len(obeyed)] == pytest.approx(obeyed), "the recording has all that the wire had"

    def _stop_of(self, case, car):
        if case.reason or car == case.parks:
            return f"{self.rig.changes(car)[1] - self.began:.2f} s"
        return "drives on"
