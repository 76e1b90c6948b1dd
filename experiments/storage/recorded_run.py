"""A recording, opened for analysis."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from experiments.storage.run_folder import KINDS, MANIFEST, RECORDING
from testbed.bus.messages import Truth
from testbed.cli import say
from testbed.errors import InputError
from testbed.geometry import MAX_GAP, wrap
from testbed.recording.mcap_file import read_recording
from testbed.recording.record_kinds import Ended, Estimate, Fired, Manifest, Started
from testbed.recording.salvage import Damage
from testbed.recording.snapshot import Snapshot
from testbed.schema.events import Event
from testbed.schema.triggers import in_order

SPEED_SPAN = 0.05
CUT_SHORT = (
    "the recording is cut short: the runner was killed, the disk was full, or a copy of it is incomplete"
)
END_LOST = "the recording is damaged, and how the run ended is not in what is left"

Array = NDArray[np.float64]
M = TypeVar("M", bound=Struct)


class Run:
    """A run's records. Their times are on its timeline, where the scenario begins at `start`."""

    def __init__(self, path: Path | str, kinds: Iterable[type[Struct]] | None = None) -> None:
        """Open a run's folder or its recording, reading `kinds`: by default, everything but images."""
        file = Path(path) / RECORDING if Path(path).is_dir() else Path(path)
        if not file.is_file():
            raise InputError(
                f"{file}: there is no such recording. Name a run's folder, such as one in runs/."
            )
        wanted: list[type[Struct]] = [Manifest, Started, Ended, Fired]
        wanted += [kind for kind in KINDS if kind is not Snapshot] if kinds is None else kinds
        self.folder, self.damage = file.parent, Damage()
        self.records: list[tuple[str, float, Any]] = list(read_recording(file, wanted, self.damage))
        self._by_kind: dict[type, list[tuple[str, float, Any]]] = defaultdict(list)
        for record in self.records:
            self._by_kind[type(record[2])].append(record)
        self.manifest = next(iter(self.messages(Manifest)), None) or self._spare_manifest(file)
        self.plan = self.manifest.plan
        self.started = next(iter(self.messages(Started)), None) or self._inferred_start(file)
        self.start = self.started.start if self.started else 0.0
        unknown = Ended("aborted", CUT_SHORT if self.damage.lost == 0 else END_LOST)
        self.ended = next(iter(self.messages(Ended)), unknown)
        self.warnings = [self._describe_damage(file)] if self.damage else []
        for warning in self.warnings:  # here, so that no command can read a damaged run in silence
            say(f"warning: {warning}")

    def _spare_manifest(self, file: Path) -> Manifest:
        if not self.damage:
            raise InputError(f"{file} ends before its manifest: the run was stopped as it began.")
        try:
            return msgspec.json.decode(file.with_name(MANIFEST).read_bytes(), type=Manifest)
        except (OSError, msgspec.DecodeError):
            raise InputError(
                f"{file} is damaged where it holds its manifest. Put the run's {MANIFEST} beside it."
            ) from None

    def _inferred_start(self, file: Path) -> Started | None:
        """If damage took the record of the start, any step tells when it was."""
        steps = read_recording(file, [Estimate], Damage()) if self.damage else ()
        return next((Started(step.time - step.step * self.plan.dt, {}) for _, _, step in steps), None)

    def _describe_damage(self, file: Path) -> str:
        places, lost = self.damage.places, self.damage.lost
        where = f" at byte {places[0]:,}" if places else ""
        where += f" and in {len(places) - 1} more places" if len(places) > 1 else ""
        if lost == 0:
            return f"{file} is damaged{where}, but no record is lost. Other programs may refuse it."
        spans = [
            " to ".join(f"{min(max(time - self.start, 0), self.plan.duration):.1f}" for time in hole) + " s"
            for hole in self.damage.holes
        ]
        when = f", from about {', '.join(spans[:3])}{' and later' if spans[3:] else ''}" if spans else ""
        count = "an unknown number" if lost is None else f"{lost:,}"
        return (
            f"{file} is damaged{where}: {count} of its records are lost{when}. The intact ones are read, and "
            "the figures cover only those. Restore it from a copy if there is one."
        )

    def of(self, kind: type[M], agent: str | None = None) -> list[tuple[str, float, M]]:
        """Agent, time and message for each record of this kind, from one agent or from all."""
        return [record for record in self._by_kind[kind] if agent is None or record[0] == agent]

    def messages(self, kind: type[M], agent: str | None = None) -> list[M]:
        """The same, without agents and times."""
        return [message for _, _, message in self.of(kind, agent)]

    @cached_property
    def events(self) -> list[Event]:
        """The plan's events and those that fired, in order of time."""
        return in_order(self.plan.events, [event for fired in self.messages(Fired) for event in fired.events])

    @cached_property
    def elapsed(self) -> float:
        """How much of the scenario took place: all of it, or up to the last step of an aborted run."""
        if self.ended.status == "completed":
            return self.plan.duration
        ends = [estimate.time - self.start + self.plan.dt for estimate in self.messages(Estimate)]
        return min(round(max(ends, default=0.0), 6), self.plan.duration)

    @cached_property
    def tracks(self) -> dict[str, Array]:
        """Each car's tracked frames: rows of time, x, y, unwrapped heading and speed (NaN if not given)."""
        rows = defaultdict(list)
        for truth in self.messages(Truth):
            for name, pose in truth.cars.items():
                rows[name].append(
                    (truth.captured, *pose.position[:2], pose.yaw, truth.speeds.get(name, np.nan))
                )
        tracks = {name: np.array(sorted(track)) for name, track in rows.items()}
        for track in tracks.values():
            track[:, 3] = np.unwrap(track[:, 3])
        return tracks

    def truth(self, car: str, times: ArrayLike) -> Array:
        """A car's true x, y, heading and speed at these times, with NaN wherever it was not tracked."""
        at = np.asarray(times, dtype=float)
        states = self._interpolated(car, at)
        before, after = (self._interpolated(car, at + side * SPEED_SPAN / 2) for side in (-1, 1))
        dx, dy = (after - before)[:, :2].T / SPEED_SPAN
        derived = dx * np.cos(states[:, 2]) + dy * np.sin(states[:, 2])
        states[:, 3] = np.where(np.isnan(states[:, 3]), derived, states[:, 3])
        judged = car not in self.plan.cars or self.plan.cars[car].true_heading
        states[:, 2] = wrap(states[:, 2]) if judged else np.nan
        return states

    def _interpolated(self, car: str, at: Array) -> Array:
        states = np.full((len(at), 4), np.nan)
        if (track := self.tracks.get(car)) is not None:
            known = np.concatenate([[-np.inf], track[:, 0], [np.inf]])
            index = np.searchsorted(known, at)
            left, right = at - known[index - 1], known[index] - at
            longest = max(MAX_GAP, self.plan.dt + 1e-6)  # a data set may hold one frame a step
            valid = (left + right <= longest) | (np.minimum(left, right) < 1e-6)
            for axis in range(4):
                states[valid, axis] = np.interp(at[valid], track[:, 0], track[:, axis + 1])
        return states
