"""How often Python looks for cycles. Our code makes few, and a full search goes through every module."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

YOUNG_OBJECTS = 5000  # between collections; more than a busy SMC's count swings by, so it makes few


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect no more often than that for a while. A threshold of 0, which means never, stays."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], YOUNG_OBJECTS))
    try:
        yield
    finally:
        gc.set_threshold(*before)
