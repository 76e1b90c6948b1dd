"""A pipe that nobody reads stands for a disk that is busy."""

import os
from contextlib import closing

import pytest

from testbed.recording.write_behind import WriteBehind


@pytest.mark.timeout(20)
def test_writes_wait_their_turn_and_their_caller_does_not():
    reading, writing = os.pipe()
    parts = [bytes([number]) * 100_000 for number in range(30)]
    with closing(WriteBehind(os.fdopen(writing, "wb"))) as file, os.fdopen(reading, "rb") as disk:
        for part in parts:
            file.write(part)
            file.check()
        assert disk.read(3_000_000) == b"".join(parts)


def test_a_refused_write_is_raised_by_every_later_call():
    reading, writing = os.pipe()
    os.close(reading)
    with closing(WriteBehind(os.fdopen(writing, "wb"))) as file:
        file.write(b"lost")
        for call in (file.sync, file.check, lambda: file.write(b"more")):
            with pytest.raises(BrokenPipeError):
                call()
