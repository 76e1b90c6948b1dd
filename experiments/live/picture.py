"""What the live page shows, put together from the bus's messages. It does no I/O and reads no clock."""

import math
from collections import Counter, deque
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import Struct

from devices.readings import Sightings
from devices.virtual.camera import d435_lens
from testbed.bus.messages import MALFORMED, Estop, Progress, Records, Status, Truth
from testbed.bus.peer import Access
from testbed.geometry import Pose, pose_at
from testbed.recording.record_kinds import Ended, Estimate, Hold, Notice
from testbed.recording.spool import Intake
from testbed.schema.events import Event
from testbed.schema.plan import Plan
from testbed.schema.triggers import in_order

HEARS = (Truth, Status, Progress, Records, Estop)
FRAMES_KEPT = 720  # two seconds of the fastest OptiTrack
HISTORY = 60.0  # seconds of errors on the chart
AFTERGLOW = 5  # steps for which a sensor shows as bought, since no frame is sold at every step
NOTICES_KEPT = 20
PHASES_KEPT = 50  # of those that fired
SILENCE = 0.5  # after which an agent or a reading is shown as missing; a lost datagram or two is not

_SOURCES = {"MocapFrame": "Motive", "DriveReading": "drive", "ImuReading": "IMU", "Sightings": "camera"}
_RECORDS = {kind.__name__: msgspec.json.Decoder(kind) for kind in (Estimate, Sightings)}


class Setup(Struct, frozen=True):
    """The first line that the runner sends to the live view."""

    access: Access
    agents: list[str]
    plan: Plan
    backend: str
    folder: str  # the lab's


class News(Struct, frozen=True):
    """Each line after that."""

    notice: Notice | None = None
    ended: Ended | None = None
    phase: Event | None = None  # one that has fired
    hold: Hold | None = None  # as it begins, and as it ends


class Picture:
    """`layout` is what never changes in a run, and `frame` the rest. Both are made for JSON."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._plan = setup, setup.plan
        self._silence = setup.plan.safety.hub_timeout + SILENCE
        self._run: str | None = None
        self._start: float | None = None
        self._ended: Ended | None = None
        self._stopped_by: str | None = None
        self._hold: str | None = None  # why the cars wait
        self._notices: deque[Notice] = deque(maxlen=NOTICES_KEPT)
        self._fired: deque[Event] = deque(maxlen=PHASES_KEPT)
        self._statuses: dict[str, tuple[float, Status]] = {}
        self._progress: dict[str, Progress] = {}
        self._intakes: dict[tuple[str, str], Intake] = {}
        self._truth: deque[Truth] = deque(maxlen=FRAMES_KEPT)
        self._estimates: dict[str, deque[Estimate]] = {
            name: deque(maxlen=round(self._silence / self._plan.dt) + AFTERGLOW)
            for name in self._plan.targets
        }
        self._errors: deque[dict[str, Any]] = deque(
            maxlen=round(HISTORY / self._plan.dt) * len(self._plan.targets)
        )
        self._steps = 0
        self._misses: Counter[str] = Counter()
        self._ledger: dict[str, float] = {}
        self._sightings: dict[str, Sightings] = {}

    def hear(self, now: float, sender: str, message: Struct) -> None:
        """Take a message from the bus, or news from the runner."""
        match message:
            case Truth():
                self._truth.append(message)
            case Status():
                self._statuses[sender] = now, message
            case Progress():
                if message.run != self._run:  # deployed agents may still be in an abandoned run
                    self._run, self._start = message.run, None
                self._progress[sender] = message
                self._start = self._start if message.start is None else message.start
            case Records(run=self._run):
                self._take(sender, message)
            case Estop():
                self._stopped_by = message.who
            case News():
                self._ended = message.ended or self._ended
                self._notices.extend([message.notice] if message.notice else [])
                self._fired.extend([message.phase] if message.phase else [])
                if message.hold:
                    self._hold = message.hold.reason if message.hold.end is None else None

    def layout(self) -> dict[str, Any]:
        """The arena, the paths, the cars' sizes, the cameras' fields of view and the phases."""
        plan, cameras = self._plan, {}
        for name, device in plan.devices.items():
            if device.camera is not None:
                lens = d435_lens(device.camera)
                cameras[name] = {"half": math.atan2(lens.cx, lens.fx), "range": device.virtual.camera.range}
        return {
            "name": plan.name,
            "settings": [self._setup.backend, f"{plan.selector} selector", f"{plan.estimator} estimator"],
            "duration": plan.duration,
            "history": HISTORY,
            "arena": plan.arena,
            "paths": [car.path + car.path[: car.closed] for car in plan.cars.values()],
            "cars": {name: device.size for name, device in plan.devices.items() if device.role != "rsu"},
            "targets": plan.targets,
            "sellers": plan.sellers,
            "cameras": cameras,
            "phases": self._phases(),
            "folder": self._setup.folder,
        }

    def frame(self, now: float, steps_seen: int) -> dict[str, Any]:
        """The present, with the errors of the steps after the first `steps_seen`.

        Estimates come in batches, so the map shows the latest moment for which they have all come.
        """
        latest = self._truth[-1].captured if self._truth else 0.0
        fresh = {n: e for n, e in self._estimates.items() if e and latest - e[-1].time < self._silence}
        shown = min((estimates[-1].time for estimates in fresh.values()), default=latest)
        cars = {name: pose for name in self._plan.devices if (pose := self._pose(name, shown))}
        recent = {name: [e for e in estimates if e.time <= shown] for name, estimates in fresh.items()}
        return {
            "time": None if self._start is None else latest - self._start,
            "ended": self._ended,
            "hold": self._hold,
            "stopped_by": self._stopped_by,
            "phases": self._phases() if self._fired else None,
            "cars": {name: [*pose.position[:2], pose.yaw] for name, pose in cars.items()},
            "cameras": self._cameras(cars, latest),
            "targets": {name: self._target(name, some[-AFTERGLOW:]) for name, some in recent.items() if some},
            "ledger": dict(self._ledger),
            "agents": [self._health(name, now) for name in self._setup.agents],
            "notices": list(self._notices),
            "steps": self._steps,
            "errors": [row for row in self._errors if row["number"] > steps_seen],
        }

    def _phases(self) -> list[dict[str, Any]]:
        events = in_order(self._plan.events, list(self._fired))
        return [{"at": event.at, "name": event.phase} for event in events if event.phase]

    def _take(self, sender: str, batch: Records) -> None:
        """Records that the runner acknowledged before we joined never come again, so none is waited for."""
        intake = self._intakes.setdefault((sender, batch.boot), Intake())
        intake.next = max(intake.next, batch.first)
        for kind, _, data in intake.take(batch):
            with suppress(*MALFORMED):
                record = _RECORDS[kind].decode(data) if kind in _RECORDS else None
                if isinstance(record, Sightings):
                    self._sightings[sender] = record
                elif isinstance(record, Estimate) and sender in self._estimates:
                    self._add_step(sender, record)

    def _add_step(self, name: str, estimate: Estimate) -> None:
        self._estimates[name].append(estimate)
        self._steps += 1
        self._misses[name] += estimate.missed
        for sensor, payment in estimate.payments.items():
            self._ledger[sensor] = self._ledger.get(sensor, 0.0) + payment
        pose = self._pose(name, estimate.time)
        self._errors.append(
            {
                "number": self._steps,
                "target": name,
                "time": estimate.step * self._plan.dt,
                "error": pose and [estimate.state[axis] - pose.position[axis] for axis in (0, 1)],
                "certified": estimate.certified[:2],
                "requested": estimate.requested and estimate.requested[:2],
            }
        )

    def _pose(self, name: str, time: float) -> Pose | None:
        """Where a car truly was; None in a tracking gap."""
        track = ((truth.captured, truth.cars[name]) for truth in reversed(self._truth) if name in truth.cars)
        return pose_at(track, time, self._plan.dt / 2)

    def _cameras(self, cars: dict[str, Pose], latest: float) -> dict[str, Any]:
        cameras = {}
        for name, mount in self._plan.cameras.items():
            carrier = Pose() if self._plan.devices[name].role == "rsu" else cars.get(name)
            if carrier is not None:
                optical, seen = carrier @ mount, self._sightings.get(name)
                ahead = optical.rotate((0.0, 0.0, 1.0))
                cameras[name] = {
                    "pose": [*optical.position[:2], math.atan2(ahead[1], ahead[0])],
                    "sees": bool(seen and seen.detections and latest - seen.captured < self._silence),
                }
        return cameras

    def _target(self, name: str, estimates: list[Estimate]) -> dict[str, Any]:
        last = estimates[-1]
        return {
            "position": last.state[:2],
            "certified": last.certified[:2],
            "requested": last.requested and last.requested[:2],
            "bought": sorted({sensor for estimate in estimates for sensor in estimate.payments}),
            "misses": self._misses[name],
        }

    def _health(self, name: str, now: float) -> dict[str, Any]:
        if name not in self._statuses:
            return {"name": name, "state": "waiting", "detail": "has not answered yet"}
        (heard, status), progress = self._statuses[name], self._progress.get(name)
        figures = [f"{_SOURCES.get(kind, kind)} {rate:.0f} Hz" for kind, rate in status.rates.items()]
        figures += [] if status.voltage is None else [f"{status.voltage:.1f} V"]
        state, detail = "ok", ", ".join(figures)
        if now - heard > self._silence:  # a virtual lab's agents end with the run
            state, detail = ("ended", "") if self._ended else ("silent", f"for {now - heard:.0f} s")
        elif progress and progress.halt:
            state, detail = "stopped", progress.halt.text
        elif status.problem:
            state, detail = "problem", status.problem
        elif progress and progress.waiting_for and self._ended is None:
            state, detail = "waiting", f"for {progress.waiting_for}"
        return {"name": name, "state": state, "detail": detail, "clock": status.clock_uncertainty}
