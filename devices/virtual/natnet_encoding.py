"""Writes the NatNet messages that Motive sends, in any version that the driver reads."""

import socket
import struct

from devices.natnet.wire import Message, RawBody, RawFrame, ServerInfo, Version, datagram, frame_tail


def server_info(info: ServerInfo) -> bytes:
    """Message 1."""
    payload = struct.pack("<256s2B2x2B2x", info.name.encode(), *info.application, *info.version)
    if info.version >= (3, 0):
        group = socket.inet_aton(info.group or "0.0.0.0")
        payload += struct.pack("<QH?4s", info.ticks_per_second, info.data_port, info.multicast, group)
    return datagram(Message.SERVER_INFO, payload)


def definitions(names: dict[int, str], version: Version) -> bytes:
    """Message 5, for bodies without markers."""
    payload = struct.pack("<i", len(names))
    for body_id, name in names.items():
        body = name.encode() + struct.pack("<xii12x", body_id, -1)
        if version >= (4, 2):
            body += struct.pack("<4f", 0, 0, 0, 1)
        if version >= (3, 0):
            body += bytes(4)
        payload += _counted(1, body, version)  # a definition's type stands where a section has its count
    return datagram(Message.DEFINITIONS, payload)


def frame(raw: RawFrame, version: Version) -> bytes:
    """Message 7, with every section but the rigid bodies empty."""
    empty = _counted(0, b"", version)
    bodies = _counted(len(raw.bodies), b"".join(_body(body, version) for body in raw.bodies), version)
    # Skeletons and labelled markers; then force plates, devices and assets as each was introduced.
    later_sections = 2 + (version >= (2, 9)) + (version >= (2, 11)) + (version >= (4, 1))
    ticks = raw.ticks if raw.ticks and version >= (3, 0) else ()
    times = (raw.seconds, *ticks, raw.flags) if version >= (2, 6) else ()
    tail = frame_tail(version).pack(*times, 0)
    payload = struct.pack("<i", raw.number) + 2 * empty + bodies + later_sections * empty + tail
    return datagram(Message.FRAME, payload)


def _counted(count: int, content: bytes, version: Version) -> bytes:
    return (
        struct.pack("<ii", count, len(content)) if version >= (4, 1) else struct.pack("<i", count)
    ) + content


def _body(body: RawBody, version: Version) -> bytes:
    pose = struct.pack("<i7f", body.id, *body.position, *body.quaternion)
    no_markers = bytes(4) if version < (3, 0) else b""
    error = struct.pack("<f", 0.0003 if body.tracked else 0.0)
    return pose + no_markers + error + (struct.pack("<H", body.tracked) if version >= (2, 6) else b"")
