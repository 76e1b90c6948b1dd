"""Every message that an MCAP file still holds, and an account of what it has lost.

The `mcap` package stops at the first fault, and believes lengths and opcodes, which no checksum covers. Here
a chunk counts once its checksum holds, and after anything else the search goes on for the next such chunk.
"""

import errno
import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk
from mcap.stream_reader import get_chunk_data_stream

MAGIC = b"\x89MCAP0\r\n"

_RECORD = struct.Struct("<BQ")  # opcode and length
_CHUNK = struct.Struct("<BQQQQII")  # then first and last time, size, checksum, the compression's length
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
_FOOTER = struct.Struct("<BQQQI")  # then the summary's start, its offsets' start, and its checksum
_ZSTD, _ZSTD_AT = b"\x04\x00\x00\x00zstd", _CHUNK.size - 4
_DATA_END = _RECORD.pack(Opcode.DATA_END, 4)
_OFFSET, _OFFSET_SIZE = _RECORD.pack(Opcode.SUMMARY_OFFSET, 17), _RECORD.size + 17
_FAULTS = (McapError, struct.error, zstandard.ZstdError, ValueError, OverflowError, MemoryError, RuntimeError)
_SECTOR = 4096


@dataclass
class Damage:
    """What is wrong with a file. One that merely stops, as after a kill, is not damaged."""

    places: list[int] = field(default_factory=list)  # the byte at which each damaged stretch begins
    holes: list[tuple[float, float]] = field(default_factory=list)  # log times around each one in the data
    lost: int | None = 0  # messages; None if some may be, and no index is left to count by

    def __bool__(self) -> bool:
        return bool(self.places) or self.lost != 0


def readable(file: BinaryIO, size: int) -> bytes:
    """A file's first `size` bytes, with filler for each sector that a failing disk or card cannot read."""
    parts, at, step = [], 0, size
    while at < size:
        file.seek(at)
        try:
            part = file.read(min(step, size - at))
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if step > _SECTOR:
                step = _SECTOR
                continue
            part = b"\xff" * min(step, size - at)  # not zeros, which at the end pass for a power cut
        if not part:
            break
        parts.append(part)
        at += len(part)
    return b"".join(parts)


class Salvage:
    """Reads one file. `damage` is complete once `messages` has ended."""

    def __init__(self, data: bytes, damage: Damage) -> None:
        self._data, self._damage = data, damage
        self.topics: dict[int, str] = {}
        self._expected: int | None = None  # how many messages the file says that it holds
        self._has_its_length = False  # as far as its footer shows
        self._end_is_sound = self._read_summary()
        self._read = self._orphans = 0
        self._time = 0.0

    def messages(self, at: int) -> Iterator[tuple[str, float, bytes]]:
        """Topic, log time and content of each message from byte `at` on."""
        data, damage, seen = self._data, self._damage, set[bytes]()
        while at < len(data) and data[at : at + _RECORD.size] != _DATA_END:
            if chunk := self._chunk(at):
                content, end, framed = chunk
                header = data[at + _RECORD.size : at + _CHUNK.size]
                repeated = header in seen and not self._has_its_length  # a faulty copy can repeat a block
                if repeated or not framed:
                    damage.places.append(at)
                if not repeated:
                    seen.add(header)
                    yield from self._unpack(content)
            elif other := self._other(at, chunked=bool(seen)):
                end = other
                yield from self._unpack(data[at:end])
            else:
                end = self._skip(at)
            at = end
        if at < len(data) and not self._end_is_sound:
            damage.places.append(at)
        if self._expected is not None:
            damage.lost = max(self._expected - self._read, 0)
        elif damage.holes or self._orphans:
            damage.lost = None
        if damage.lost == 0:
            damage.holes.clear()

    def _unpack(self, content: bytes) -> Iterator[tuple[str, float, bytes]]:
        for opcode, start, end in _records(content):
            if opcode == Opcode.MESSAGE and end - start >= _MESSAGE.size:
                channel, _, stamp, _ = _MESSAGE.unpack_from(content, start)
                if (topic := self.topics.get(channel)) is None:  # it was announced in a chunk that is lost
                    self._orphans += 1
                    continue
                self._read += 1
                self._time = stamp / 1e9
                yield topic, self._time, content[start + _MESSAGE.size : end]
            elif opcode == Opcode.CHANNEL:
                self._learn(content[start:end])

    def _learn(self, record: bytes) -> None:
        try:
            channel = Channel.read(ReadDataStream(io.BytesIO(record)))
        except _FAULTS:
            return
        self.topics[channel.id] = channel.topic

    def _chunk(self, at: int) -> tuple[bytes, int, bool] | None:
        """The content and end of a sound chunk at this byte, and whether its opcode and lengths are right."""
        data = self._data
        try:
            opcode, declared, first, last, size, checksum, letters = _CHUNK.unpack_from(data, at)
            if letters > 4 or (opcode != Opcode.CHUNK and data[at + _ZSTD_AT : at + _ZSTD_AT + 8] != _ZSTD):
                return None
            start = at + _CHUNK.size + letters + 8
            end = start + struct.unpack_from("<Q", data, start - 8)[0]
            if end > len(data) or end == start:
                return None
            chunk = Chunk(
                compression=data[at + _CHUNK.size : start - 8].decode(),
                data=data[start:end],
                message_start_time=first,
                message_end_time=last,
                uncompressed_crc=checksum,
                uncompressed_size=size,
            )
            stream, length = get_chunk_data_stream(chunk, validate_crc=True)
            framed = (opcode, declared) == (Opcode.CHUNK, end - at - _RECORD.size)
            if not framed and chunk.compression == "zstd":  # which ignores whatever follows its own end
                frame = zstandard.ZstdDecompressor().decompressobj()
                frame.decompress(chunk.data)
                end -= len(frame.unused_data)
            return stream.read(length), end, framed
        except _FAULTS:
            return None

    def _other(self, at: int, chunked: bool) -> int | None:
        """The end of a believable record that is no chunk. Other tools add some, or write no chunks."""
        data = self._data
        if at + _RECORD.size + 6 > len(data):
            return None
        opcode, length, _, entries = struct.unpack_from("<BQHI", data, at)
        if opcode == Opcode.MESSAGE_INDEX:
            believable = length == 6 + entries
        else:
            loose = not chunked and opcode in (Opcode.SCHEMA, Opcode.CHANNEL, Opcode.MESSAGE)
            believable = loose or opcode in (Opcode.ATTACHMENT, Opcode.METADATA)
        end: int = at + _RECORD.size + length
        # Bytes that went missing from this record would make it swallow the start of the next chunk.
        fits = believable and end <= len(data) and data.find(_ZSTD, at, end + _CHUNK.size + 3) < 0
        return end if fits else None

    def _skip(self, at: int) -> int:
        """Note what is wrong at this byte, and return where the next sound chunk begins, or the file ends."""
        data, found = self._data, at + _ZSTD_AT
        while (found := data.find(_ZSTD, found + 1)) >= 0:
            if self._chunk(found - _ZSTD_AT):
                self._damage.places.append(at)
                resumes = _CHUNK.unpack_from(data, found - _ZSTD_AT)[2] / 1e9
                self._damage.holes.append((self._time, max(self._time, resumes)))
                return found - _ZSTD_AT
        tail = data[at:].rstrip(b"\0")  # a power cut can leave zeros
        unfinished = len(tail) < _RECORD.size or (
            tail[0] in (Opcode.CHUNK, Opcode.MESSAGE_INDEX, Opcode.MESSAGE)
            and _RECORD.size + _RECORD.unpack_from(tail)[1] > len(tail)
        )
        if not unfinished or tail.endswith(MAGIC):
            self._damage.places.append(at)
            self._damage.holes.append((self._time, float("inf")))
        return len(data)

    def _read_summary(self) -> bool:
        """Learn the channels and the count at a finished file's end. False if that end is damaged."""
        data = self._data
        if (footer := len(data) - len(MAGIC) - _FOOTER.size) < 0:
            return True
        opcode, length, start, offsets, checksum = _FOOTER.unpack_from(data, footer)
        if data[-len(MAGIC) :] != MAGIC:  # the writer never got this far, unless the footer is there
            return (opcode, length) != (Opcode.FOOTER, _FOOTER.size - _RECORD.size)
        # Bytes lost or gained further up move the section, so it is measured back from the footer.
        ends = footer
        while ends > _OFFSET_SIZE and data[ends - _OFFSET_SIZE : ends].startswith(_OFFSET):
            ends -= _OFFSET_SIZE
        self._has_its_length = offsets in (0, ends)
        start = max(ends - (offsets - start), 0) if offsets and start else start or footer
        summary = data[start : footer + _FOOTER.size - 4]
        if checksum and zlib.crc32(summary) != checksum:
            return False
        for opcode, first, end in _records(summary):
            if opcode == Opcode.CHANNEL:
                self._learn(summary[first:end])
            elif opcode == Opcode.STATISTICS and end - first >= 8:
                self._expected = struct.unpack_from("<Q", summary, first)[0]
        return True


def _records(content: bytes) -> Iterator[tuple[int, int, int]]:
    """The opcode, start and end of each whole record's body."""
    end = 0
    while end + _RECORD.size <= len(content):
        opcode, length = _RECORD.unpack_from(content, end)
        start, end = end + _RECORD.size, end + _RECORD.size + length
        if end <= len(content):
            yield opcode, start, end
