"""A file that a thread writes, since a busy disk can hold up a write for longer than a car waits."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import BinaryIO


class WriteBehind:
    """Once the disk has refused a write, nothing more is written, and each later call raises that error."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._thread = ThreadPoolExecutor(1, "recording")
        self._error: OSError | None = None

    def write(self, data: bytes) -> None:
        """Append, without waiting."""
        self.check()
        self._thread.submit(self._put, data)

    def check(self, wait: bool = False) -> None:
        """Raise the error of an earlier write. With `wait`, the operating system first gets them all."""
        if wait:
            self._thread.submit(int).result()
        if self._error:
            raise self._error

    def sync(self) -> None:
        """Wait until the disk has everything."""
        self.check(wait=True)
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Finish what can be written, and let the file go."""
        self._thread.shutdown()
        with suppress(OSError):
            self._file.close()

    def _put(self, data: bytes) -> None:
        if self._error is None:
            try:
                self._file.write(data)
                self._file.flush()
            except OSError as error:
                self._error = error
