"""Our chunk writer beside the MCAP library's."""

from io import BytesIO
from random import Random

import pytest
import zstandard
from mcap.writer import Writer

from testbed.recording.chunks import LEVEL, ChunkWriter


@pytest.mark.parametrize(("seed", "count"), [(0, 0), (1, 1), (2, 300), (3, 3000)])
def test_it_writes_the_same_bytes_as_the_library(seed, count, monkeypatch):
    monkeypatch.setattr(zstandard.compress, "__defaults__", (LEVEL,))  # the library has no setting for it
    random, files = Random(seed), (BytesIO(), BytesIO())
    ours, theirs = ChunkWriter(files[0].write, "a library"), Writer(files[1])
    theirs.start(library="a library")
    channels = []
    for number in range(count):
        if not channels or random.random() < 0.02:
            schema = ours.add_schema(f"Kind{number}", b"{}")
            assert theirs.register_schema(f"Kind{number}", "jsonschema", b"{}") == schema
            channels.append(ours.add_channel(f"/é/{number}", schema))
            assert theirs.register_channel(f"/é/{number}", "json", schema) == channels[-1]
        channel, stamp, data = (
            random.choice(channels),
            random.getrandbits(50),
            random.randbytes(number % 2000),
        )
        ours.add_message(channel, stamp, data)
        theirs.add_message(channel, stamp, data, stamp)
        if number < 300 and random.random() < 0.05:
            ours.flush(), theirs.flush()
            assert files[0].getvalue() == files[1].getvalue()
    ours.finish(), theirs.finish()
    assert files[0].getvalue() == files[1].getvalue()
