"""Reads a NatNet session that was captured with Wireshark, and the vendor client's log of it."""

import re
import struct


def udp_payloads(path):
    """(seconds, payload) of each packet in a pcapng file of UDP over IPv4 over Ethernet."""
    data, at, packets = path.read_bytes(), 0, []
    while at < len(data):
        kind, size = struct.unpack_from("<II", data, at)
        if kind == 6:
            high, low = struct.unpack_from("<II", data, at + 12)
            ip = at + 28 + 14
            udp = ip + 4 * (data[ip] & 15)
            (length,) = struct.unpack_from(">H", data, udp + 4)
            packets.append(((high << 32 | low) / 1e6, data[udp + 8 : udp + length]))
        at += size
    return [(time - packets[0][0], payload) for time, payload in packets]


def vendor_log(path):
    """What SampleClient printed for each frame number."""
    frames = {}
    for block in path.read_text().split("FrameID : ")[1:]:
        body = re.search(r"Rigid Body \[ID=(\d+).*Valid=(\d)\]\s+x.*\s+(.*)", block)
        frames[int(block.split()[0])] = {
            "id": int(body[1]),
            "tracked": body[2] == "1",
            "pose": [float(value) for value in body[3].split()],
            "seconds": float(re.search(r"Timestamp : (\S+)", block)[1]),
            "latency_ms": float(re.search(r"System latency : (\S+)", block)[1]),
            "transit_ms": float(re.search(r"transit time \+(\S+)", block)[1]),
        }
    return frames
