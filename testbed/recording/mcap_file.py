"""MCAP recordings that survive their writer.

A channel is `/AGENT/KIND`, where KIND names the message's type and JSON Schema. A message's log time is when
its agent handled it, on the run's timeline, and each agent's messages are stored in the order it made them.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import zstandard
from mcap.exceptions import McapError
from mcap.records import Channel, Header, Message
from mcap.stream_reader import StreamReader
from mcap.writer import IndexType, Writer
from msgspec import Struct

from testbed.bus.messages import MALFORMED
from testbed.errors import InputError, LabError

FORMAT = 1
_LIBRARY = "smc-testbed recording "


@cache
def _schema(kind: type[Struct]) -> bytes:
    """The type's JSON Schema with its own fields at the top, where Foxglove and PlotJuggler look."""
    schema = msgspec.json.schema(kind)
    return msgspec.json.encode({**schema["$defs"][kind.__name__], "$defs": schema["$defs"]})


class Recorder:
    """Writes one recording. All that was added before the last `flush` can be read after a kill."""

    def __init__(self, path: Path, kinds: Iterable[type[Struct]]) -> None:
        self.path = path
        self.failure: str | None = None  # set when the disk refuses a write; nothing is added after that
        self._kinds = {kind.__name__: kind for kind in kinds}
        self._schemas: dict[str, int] = {}
        self._channels: dict[tuple[str, str], int] = {}
        try:
            self._file = path.open("xb")
        except FileExistsError:
            raise InputError(
                f"{path} exists, and a recording is never overwritten. Give another --out."
            ) from None
        self._writer = Writer(self._file, index_types=IndexType.ALL)
        self._writer.start(library=f"{_LIBRARY}{FORMAT}")

    def add(self, agent: str, time: float, message: Struct) -> None:
        """Record a message."""
        self.add_encoded(agent, type(message).__name__, time, msgspec.json.encode(message))

    def add_encoded(self, agent: str, kind: str, time: float, data: bytes) -> None:
        """Record a message that is already JSON. One of an unknown kind or an impossible time is dropped."""
        if self.failure or kind not in self._kinds or not 0 <= time < 1e9:
            return
        stamp = round(time * 1e9)
        try:
            self._writer.add_message(self._channel(agent, kind), stamp, data, stamp)
        except OSError as error:
            self._fail(error)

    def _channel(self, agent: str, kind: str) -> int:
        if (agent, kind) not in self._channels:
            if kind not in self._schemas:
                self._schemas[kind] = self._writer.register_schema(
                    kind, "jsonschema", _schema(self._kinds[kind])
                )
            topic = f"/{agent}/{kind}"
            self._channels[agent, kind] = self._writer.register_channel(topic, "json", self._schemas[kind])
        return self._channels[agent, kind]

    def flush(self) -> None:
        """Hand everything so far to the operating system."""
        if not self.failure:
            try:
                self._writer.flush()
            except OSError as error:
                self._fail(error)

    def close(self) -> None:
        """Write the index and wait for the disk."""
        if not self.failure:
            try:
                self._writer.finish()
                self._file.flush()
                os.fsync(self._file.fileno())
            except OSError as error:
                self._fail(error)
        with suppress(OSError):
            self._file.close()

    def _fail(self, error: OSError) -> None:
        self.failure = f"cannot write {self.path}: {error.strerror}"


def read_recording(path: Path, kinds: Iterable[type[Struct]]) -> Iterator[tuple[str, float, Any]]:
    """Agent, time and message for each record of these kinds, as far as the file is whole."""
    decoders = {kind.__name__: msgspec.json.Decoder(kind) for kind in kinds}
    channels: dict[int, tuple[str, str]] = {}
    for record in _records(path):
        if isinstance(record, Message):
            agent, kind = channels[record.channel_id]
            if kind in decoders:
                try:
                    yield agent, record.log_time / 1e9, decoders[kind].decode(record.data)
                except MALFORMED:  # such as a NaN from a faulty peer, which JSON stores as null
                    continue
        elif isinstance(record, Channel):
            agent, _, kind = record.topic[1:].rpartition("/")
            channels[record.id] = agent, kind


def _records(path: Path) -> Iterator[object]:
    with path.open("rb") as file:
        records = iter(StreamReader(file, validate_crcs=True).records)
        damage = (McapError, struct.error, zstandard.ZstdError, ValueError)
        header = None
        with suppress(*damage):
            header = next(records, None)
        if not isinstance(header, Header) or not header.library.startswith(_LIBRARY):
            raise InputError(f"{path} is not a recording of a run. Name a run's folder or its run.mcap.")
        if header.library != f"{_LIBRARY}{FORMAT}":
            raise LabError(
                f"{path} is a {header.library}, newer than this release reads. Upgrade smc-testbed."
            )
        with suppress(*damage):  # the end of a file whose writer was killed
            yield from records
