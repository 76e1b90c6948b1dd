"""MCAP recordings that survive their writer.

A channel is `/AGENT/KIND`, where KIND names the message's type and JSON Schema. A message's log time is when
its agent handled it, on the run's timeline, and each agent's messages are stored in the order it made them.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from testbed.bus.messages import MALFORMED
from testbed.errors import InputError, LabError
from testbed.recording.chunks import ChunkWriter
from testbed.recording.salvage import MAGIC, Damage, Salvage, readable
from testbed.recording.schemas import ViewerSchema
from testbed.recording.write_behind import WriteBehind

FORMAT = 2
_QUEUED = 128
_LIBRARY = "smc-testbed recording "
_MANIFEST = "/runner/Manifest"
_encode = msgspec.json.Encoder().encode


class Recorder:
    """Writes one recording. All that was added before the last `flush` can be read after a kill.

    `keys` names, by field, the keys of dictionaries that a viewer should offer, such as the cars in `cars`.
    """

    def __init__(
        self, path: Path, kinds: Iterable[type[Struct]], keys: Mapping[str, Iterable[str]] | None = None
    ) -> None:
        self.path = path
        self.failure: str | None = None  # set when the disk refuses a write; nothing is added after that
        self._kinds = {kind.__name__: kind for kind in kinds}
        self._keys = keys or {}
        self._schemas: dict[str, tuple[int, ViewerSchema]] = {}
        self._channels: dict[tuple[str, str], tuple[int, ViewerSchema]] = {}
        self._queued: list[tuple[str, float, Struct]] = []
        try:
            self._file = WriteBehind(path.open("xb"))
        except FileExistsError:
            raise InputError(
                f"{path} exists, and a recording is never overwritten. Give another --out."
            ) from None
        self._writer = ChunkWriter(self._file.write, f"{_LIBRARY}{FORMAT}")

    def add(self, agent: str, time: float, message: Struct) -> None:
        """Record a message."""
        self.add_encoded(agent, type(message).__name__, time, _encode(message))

    def queue(self, agent: str, time: float, message: Struct) -> None:
        """In place of every `add`, for messages that nobody changes afterwards.

        They are added many in a row, which keeps that code in the processor's caches and saves a third.
        """
        self._queued.append((agent, time, message))
        if len(self._queued) >= _QUEUED:
            self._add_queued()

    def _add_queued(self) -> None:
        queued, self._queued = self._queued, []
        for agent, time, message in queued:
            self.add_encoded(agent, type(message).__name__, time, _encode(message))

    def add_encoded(self, agent: str, kind: str, time: float, data: bytes) -> None:
        """Record a message that is already JSON. One of an unknown kind or an impossible time is dropped."""
        if self.failure or kind not in self._kinds or not 0.0 <= time < 1e9:
            return
        channel, schema = self._channels.get((agent, kind)) or self._open_channel(agent, kind)
        try:
            self._writer.add_message(channel, round(time * 1e9), schema.extended(data))
        except OSError as error:
            self._fail(error)

    def _open_channel(self, agent: str, kind: str) -> tuple[int, ViewerSchema]:
        if kind not in self._schemas:
            schema = ViewerSchema(self._kinds[kind], self._keys)
            self._schemas[kind] = self._writer.add_schema(kind, schema.text), schema
        number, schema = self._schemas[kind]
        self._channels[agent, kind] = self._writer.add_channel(f"/{agent}/{kind}", number), schema
        return self._channels[agent, kind]

    def flush(self, wait: bool = True) -> None:
        """Hand everything so far to the operating system. Without `wait`, a later call sees a failure."""
        self._add_queued()
        if not self.failure:
            try:
                self._writer.flush()
                self._file.check(wait)
            except OSError as error:
                self._fail(error)

    def close(self) -> None:
        """Write the index and wait for the disk."""
        self._add_queued()
        if not self.failure:
            try:
                self._writer.finish()
                self._file.sync()
            except OSError as error:
                self._fail(error)
        self._file.close()

    def _fail(self, error: OSError) -> None:
        self.failure = f"cannot write {self.path}: {error.strerror}"


def read_recording(
    path: Path, kinds: Iterable[type[Struct]], damage: Damage | None = None
) -> Iterator[tuple[str, float, Any]]:
    """Agent, time and message for each intact record of these kinds.

    What is damaged is noted in `damage` as it is met. Without that, it is an error once the rest is read.
    """
    decoders = {kind.__name__: msgspec.json.Decoder(kind) for kind in kinds}
    found = Damage() if damage is None else damage
    for topic, time, content in _messages(path, found):
        agent, _, kind = topic[1:].rpartition("/")
        if kind in decoders:
            try:
                yield agent, time, decoders[kind].decode(content)
            except MALFORMED:  # such as a NaN from a faulty peer, which JSON stores as null
                continue
    if damage is None and found.lost != 0:
        raise LabError(f"{path} is damaged, and has lost records. Restore it from a copy.")


def _messages(path: Path, damage: Damage) -> Iterator[tuple[str, float, bytes]]:
    foreign = InputError(f"{path} is not a recording of a run. Name a run's folder or its run.mcap.")
    with path.open("rb", buffering=0) as file:
        library, end = _header(readable(file, 4096))
        if library and not any(word in library for word in _LIBRARY.split()):
            raise foreign
        version = re.fullmatch(rf"{_LIBRARY}([1-9]\d*)", library)
        if version and int(version[1]) > FORMAT:
            raise LabError(f"{path} is a {library}, newer than this release reads. Upgrade smc-testbed.")
        salvage = Salvage(readable(file, path.stat().st_size), damage)
    messages = salvage.messages(end if version else 0)
    if not version:  # it is ours, with a damaged header, only if it has our manifest
        first = next(messages, None)
        if first is None or _MANIFEST not in salvage.topics.values():
            raise foreign
        yield first
    yield from messages


def _header(start: bytes) -> tuple[str, int]:
    """The library that a sound header names, and where the header ends."""
    with suppress(struct.error):
        magic, opcode, length, profile = struct.unpack_from("<8sBQI", start)
        (letters,) = struct.unpack_from("<I", start, 21 + profile)
        if (magic, opcode, length) == (MAGIC, 1, 8 + profile + letters):
            return start[25 + profile : 17 + length].decode(errors="replace"), 17 + length
    return "", 0
