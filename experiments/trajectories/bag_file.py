"""A ROS 1 or ROS 2 bag, opened through `rosbags`, which needs no ROS and is imported only here."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.files import read_text

if TYPE_CHECKING:
    from rosbags.highlevel import AnyReader

_SUFFIXES = (".mcap", ".db3", ".bag")
_METADATA = "metadata.yaml"
_COMPRESSED = re.compile(rb"compression_mode:\W*(file|message)", re.IGNORECASE)


def is_bag(path: str | Path) -> bool:
    """Whether this names a bag's folder or one of its files."""
    path = Path(path)
    suffix = Path(path.name.removesuffix(".zstd")).suffix.lower()
    return suffix in _SUFFIXES or path.name == _METADATA or bool(path.is_dir() and _parts(path))


def _parts(path: Path) -> list[Path]:
    """What to open. A killed recorder leaves files and no metadata, and ROS 1 splits a bag into several."""
    folder = path if path.is_dir() else path.parent
    metadata = (folder / _METADATA).read_bytes() if os.access(folder / _METADATA, os.R_OK) else b""
    packed = _COMPRESSED.search(metadata) and os.fsencode(path.name) in metadata  # only the metadata says so
    if not path.is_dir() and path.name != _METADATA and not packed:
        return [path]
    if metadata.strip() and folder.suffix != ".bag":  # rosbags takes any such name for a file of ROS 1
        return [folder]
    return next(filter(None, (_files(folder, suffix) for suffix in _SUFFIXES)), [])


def _files(folder: Path, suffix: str) -> list[Path]:
    """Without the hidden twin that macOS gives each file on a memory stick."""
    return sorted(folder.glob(f"[!.]*{suffix}"))


class Bag:
    """An open bag."""

    def __init__(self, name: str, reader: "AnyReader") -> None:
        self.name, self._reader = name, reader
        self.types = {connection.topic: connection.msgtype for connection in reader.connections}

    def listing(self) -> str:
        """What is there, for a message."""
        counts = dict.fromkeys(self.types, 0)
        for connection in self._reader.connections:
            counts[connection.topic] += connection.msgcount
        lines = [f"  {topic}  {self.types[topic]}  ({counts[topic]:,} messages)" for topic in sorted(counts)]
        return "\n".join(["It holds:", *lines]) if lines else "It holds no topics."

    def fields(self, topic: str) -> set[str] | None:
        """The names of the fields of a topic's type, or None if nothing defines that type."""
        definition = self._reader.typestore.fielddefs.get(self.types[topic])
        return None if definition is None else {name for name, _ in definition[1]}

    def find(self, topic: str) -> str:
        """A topic of a known type, as the bag spells it: with or without the first slash."""
        found = next((name for name in self.types if name.lstrip("/") == topic.strip().lstrip("/")), None)
        if found is None:
            raise InputError(f"{self.name}: has no topic `{topic}`. {self.listing()}")
        if self.fields(found) is None:
            kind = self.types[found]
            raise InputError(
                f"{self.name}: {found} has the type {kind}, which the bag does not define. Give its "
                f"package's {kind.rpartition('/')[2]}.msg with --msg FILE, or put that file in the bag's "
                f"folder. {self.listing()}"
            )
        return found

    def messages(self, topic: str) -> Iterator[tuple[float, Any]]:
        """Each message of a topic, with the time at which it was recorded."""
        connections = [connection for connection in self._reader.connections if connection.topic == topic]
        with _reading(f"{self.name}: {topic} is damaged, or is not the {self.types[topic]} defined here"):
            for connection, stamp, data in self._reader.messages(connections):
                yield stamp / 1e9, self._reader.deserialize(data, connection.msgtype)

    def define(self, files: Sequence[Path]) -> None:
        """Learn types from `.msg` files. Each is of the package that the bag names, or that it lies in."""
        from rosbags.typesys import get_types_from_msg

        store = self._reader.typestore
        missing = {
            kind.rpartition("/")[2]: kind for kind in self.types.values() if kind not in store.fielddefs
        }
        packages = [missing[file.stem].partition("/")[0] for file in files if file.stem in missing]
        for file in files:
            folder, text = file.resolve().parent, read_text(file)
            package = folder.parent.name if folder.name == "msg" else next(iter(packages), "unknown")
            if (kind := missing.get(file.stem, f"{package}/msg/{file.stem}")) not in store.fielddefs:
                with _reading(f"{file}: is not a ROS message definition"):
                    store.register(get_types_from_msg(text, kind))


@contextmanager
def open_bag(path: str | Path, definitions: Sequence[Path] = ()) -> Iterator[Bag]:
    """Open a bag's folder or file. `definitions` are `.msg` files, beside any in the bag's own folder."""
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder.")
    if not (parts := _parts(path)):
        raise InputError(f"{path}: is no bag: it holds no {_METADATA}, and no .mcap, .db3 or .bag file.")
    if parts[0].name == "run.mcap" and parts[0].with_name("manifest.json").is_file():
        raise InputError(
            f"{path}: is a run's recording, not a ROS bag. Write its poses out first, with "
            "`python -m experiments.report RUN --export` or `--ros-bag DIR`."
        )
    with _reading(
        f"{path}: is not a ROS bag, or is damaged (`ros2 bag reindex` or `mcap recover` may mend it)"
    ):
        reader = AnyReader(
            parts, default_typestore=get_typestore(Stores.ROS2_HUMBLE)
        )  # the last to store none
        reader.open()
    try:
        bag = Bag(str(path), reader)
        bag.define([*definitions, *_files(path if path.is_dir() else path.parent, ".msg")])
        yield bag
    finally:
        reader.close()


@contextmanager
def _reading(trouble: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # rosbags lets through whatever SQLite, a decompressor or `struct` raises
        raise InputError(f"{trouble}: {str(error).rstrip('.')[:200] or type(error).__name__}.") from None
