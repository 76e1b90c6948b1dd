"""Writes an MCAP file of JSON channels in zstd chunks, with every index.

But for the level of compression, it gives the same bytes as `mcap.writer.Writer`, from that library's
records. Only a message's own record is packed here: the library makes a dozen calls for each.
"""

import struct
import zlib
from collections.abc import Callable, Iterable

import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC

CHUNK_BYTES = 1 << 20
LEVEL = 1  # on our JSON, which is mostly digits, this is both quicker and smaller than zstd's usual 3

_MESSAGE = struct.Struct("<BQHIQQ")  # opcode, length, channel, sequence, log time, publish time
_FIELDS = _MESSAGE.size - 9  # what a record's length counts of it
_MESSAGE_OPCODE = int(Opcode.MESSAGE)


def _encoded(some: Iterable[records.McapRecord]) -> bytes:
    builder = RecordBuilder()
    for record in some:
        record.write(builder)
    return bytes(builder.end())


class ChunkWriter:
    """Whatever was added before `flush` has been given to `write`."""

    def __init__(self, write: Callable[[bytes], object], library: str) -> None:
        self._append, self._size = write, 0
        self._schemas: list[records.Schema] = []
        self._channels: list[records.Channel] = []
        self._chunks: list[records.ChunkIndex] = []
        self._counts: dict[int, int] = {}
        self._chunk = bytearray()
        self._compress = zstandard.ZstdCompressor(LEVEL).compress
        self._places: dict[int, list[int]] = {}  # by channel, each message's time and offset in this chunk
        self._write(MCAP0_MAGIC + _encoded([records.Header("", library)]))

    def add_schema(self, name: str, text: bytes) -> int:
        """Declare a JSON Schema, and give its number."""
        self._schemas.append(records.Schema(len(self._schemas) + 1, text, "jsonschema", name))
        self._chunk += _encoded(self._schemas[-1:])
        return len(self._schemas)

    def add_channel(self, topic: str, schema: int) -> int:
        """Declare a channel, and give its number."""
        self._channels.append(records.Channel(len(self._channels) + 1, topic, "json", {}, schema))
        self._chunk += _encoded(self._channels[-1:])
        return len(self._channels)

    def add_message(self, channel: int, stamp: int, data: bytes) -> None:
        """`stamp` is in nanoseconds."""
        chunk = self._chunk
        if channel in self._places:
            self._places[channel] += stamp, len(chunk)
        else:
            self._places[channel] = [stamp, len(chunk)]
        chunk += _MESSAGE.pack(_MESSAGE_OPCODE, _FIELDS + len(data), channel, 0, stamp, stamp)
        chunk += data
        if len(chunk) > CHUNK_BYTES:
            self.flush()

    def _write(self, data: bytes) -> None:
        self._append(data)
        self._size += len(data)

    def flush(self) -> None:
        """End the chunk."""
        plain, places = self._chunk, self._places
        if not places:
            return
        self._chunk, self._places = bytearray(), {}
        packed, start = self._compress(plain), self._size
        first = min(min(pairs[::2]) for pairs in places.values())
        last = max(max(pairs[::2]) for pairs in places.values())
        chunk = _encoded([records.Chunk("zstd", packed, last, first, zlib.crc32(plain), len(plain))])
        indexes, offsets = bytearray(), {}
        for channel, pairs in places.items():
            self._counts[channel] = self._counts.get(channel, 0) + len(pairs) // 2
            offsets[channel], size = start + len(chunk) + len(indexes), 8 * len(pairs)
            indexes += struct.pack(
                f"<BQHI{len(pairs)}Q", Opcode.MESSAGE_INDEX, 6 + size, channel, size, *pairs
            )
        self._write(chunk + indexes)
        self._chunks.append(
            records.ChunkIndex(
                message_start_time=first,
                message_end_time=last,
                chunk_start_offset=start,
                chunk_length=len(chunk),
                message_index_offsets=offsets,
                message_index_length=len(indexes),
                compression="zstd",
                compressed_size=len(packed),
                uncompressed_size=len(plain),
            )
        )

    def finish(self) -> None:
        """Write the summary and the footer."""
        self.flush()
        self._write(_encoded([records.DataEnd(0)]))
        groups: dict[Opcode, Iterable[records.McapRecord]] = {
            Opcode.SCHEMA: self._schemas,
            Opcode.CHANNEL: self._channels,
            Opcode.STATISTICS: [self._statistics()],
            Opcode.CHUNK_INDEX: self._chunks,
            Opcode.ATTACHMENT_INDEX: (),
            Opcode.METADATA_INDEX: (),
        }
        start, summary, offsets = self._size, b"", []
        for opcode, group in groups.items():
            offsets.append(records.SummaryOffset(opcode, start + len(summary), len(part := _encoded(group))))
            summary += part
        summary += _encoded([*offsets, records.Footer(start, start + len(summary), 0)])[:-4]
        self._write(summary + struct.pack("<I", zlib.crc32(summary)) + MCAP0_MAGIC)

    def _statistics(self) -> records.Statistics:
        return records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=len(self._chunks),
            message_count=sum(self._counts.values()),
            metadata_count=0,
            message_start_time=min((chunk.message_start_time for chunk in self._chunks), default=0),
            message_end_time=max((chunk.message_end_time for chunk in self._chunks), default=0),
            schema_count=len(self._schemas),
        )
