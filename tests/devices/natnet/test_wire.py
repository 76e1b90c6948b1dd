"""The NatNet decoder against datagrams from real Motive installations."""

import contextlib
import json
import math
import statistics
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.natnet import wire
from devices.natnet.frames import FrameConverter, world_pose
from devices.natnet.wire import Message, RawBody, RawFrame
from devices.virtual import natnet_encoding
from tests.devices.natnet.captures import udp_payloads, vendor_log

VERSIONS = [(2, 5), (2, 6), (2, 7), (2, 9), (2, 10), (2, 11), (3, 0), (3, 1), (4, 0), (4, 1), (4, 2), (4, 3)]
FRAME = RawFrame(
    7, [RawBody(3, (1, 2, 3), (0, 0, 0, 1), True), RawBody(1, (4, 5, 6), (0, 1, 0, 0), False)], 2.5, (1, 2, 3)
)


@pytest.fixture(scope="module")
def captures(data):
    """(payload, version, expected) of every single datagram, by message id."""
    folder, found = data / "natnet", {}
    expected = json.loads((folder / "expected.json").read_text())
    assert set(expected) == {str(path.relative_to(folder)) for path in folder.rglob("*.bin")}
    for name, entry in expected.items():
        message, payload = wire.split((folder / name).read_bytes())
        assert (message, len(payload) + 4) == (entry["message_id"], entry["bytes"])
        found.setdefault(message, []).append((payload, tuple(entry["natnet"]), entry["decoded"]))
    return found


@pytest.fixture(scope="module")
def session(data):
    folder = data / "natnet" / "python_natnet"
    packets = [(time, *wire.split(payload)) for time, payload in udp_payloads(folder / "traffic.pcapng")]
    info = wire.read_server_info(next(payload for _, kind, payload in packets if kind == Message.SERVER_INFO))
    return packets, info, vendor_log(folder / "SampleClient_output.txt")


def test_real_frames(captures):
    assert len(captures[Message.FRAME]) == 11
    for payload, version, expected in captures[Message.FRAME]:
        bodies = [
            RawBody(body["id"], tuple(body["pos"]), tuple(body["quat"]), body["valid"] is not False)
            for body in expected["bodies"]
        ]
        ticks = tuple(expected["ticks"]) if "ticks" in expected else None
        assert wire.read_frame(payload, version) == RawFrame(
            expected["frame"], bodies, expected["timestamp"], ticks, expected["params"] or 0
        )


def test_real_definitions(captures):
    assert len(captures[Message.DEFINITIONS]) == 5
    for payload, version, expected in captures[Message.DEFINITIONS]:
        names = {entry[2]: entry[1] for entry in expected if entry[0] == "rb"}
        assert wire.read_definitions(payload, version) == names


@pytest.mark.parametrize("index", range(5))
def test_a_body_is_found_behind_real_skeletons_marker_sets_and_cameras(captures, index):
    payload, version, _ = captures[Message.DEFINITIONS][index]
    extra = natnet_encoding.definitions({99: "last"}, version)[8:]
    longer = struct.pack("<i", payload[0] + 1) + payload[4:] + extra
    assert wire.read_definitions(longer, version)[99] == "last"


def test_real_greetings(captures):
    discovery = 14
    for payload, _, expected in (
        captures[Message.SERVER_INFO] + captures[Message.CONNECT] + captures[discovery]
    ):
        info = wire.read_server_info(payload)
        assert info.name == expected["name"]
        assert [*info.application, *info.version] == expected["app"][:2] + expected["natnet"][:2]


def test_real_echoes_and_requests(captures):
    for message in (Message.ECHO, Message.ECHO_REPLY, Message.ASK_DEFINITIONS):
        for payload, _, expected in captures[message]:
            assert payload.hex() == expected


def test_the_captured_session_agrees_with_the_vendors_log(session):
    packets, info, log = session
    frames = [wire.read_frame(payload, info.version) for _, kind, payload in packets if kind == Message.FRAME]
    assert [frame.number for frame in frames] == list(range(162734, 162734 + 518))
    assert (info.data_port, info.multicast, info.group) == (1511, True, "239.255.42.99")
    assert len(log) == 251
    for number, printed in log.items():
        frame = frames[number - 162734]
        (body,) = frame.bodies
        latency_ms = 1000 * (frame.ticks[2] - frame.ticks[0]) / info.ticks_per_second
        assert (body.id, body.tracked) == (printed["id"], printed["tracked"])
        assert [*body.position, *body.quaternion, frame.seconds, latency_ms] == pytest.approx(
            [*printed["pose"], printed["seconds"], printed["latency_ms"]], abs=0.00501
        )


@pytest.mark.parametrize(("echoes", "tolerance_ms"), [(True, 0.5), (False, 1.5)])
def test_stamps_in_the_captured_session_agree_with_the_vendors_latency(session, echoes, tolerance_ms):
    packets, info, log = session
    converter, sent, errors = FrameConverter("y"), {}, []
    converter.ticks_per_second = info.ticks_per_second if echoes else None
    for time, kind, payload in packets:
        if kind == Message.ECHO:
            sent[payload] = time
        elif kind == Message.ECHO_REPLY:
            token, ticks = struct.unpack("<8sQ", payload)
            converter.clock.add(sent[token], ticks / info.ticks_per_second, time)
        elif kind == Message.FRAME:
            (frame,) = converter.convert([wire.read_frame(payload, info.version)], {}, time)
            if converter.clock.ready and (printed := log.get(frame.frame)):
                errors.append(1000 * (time - frame.captured) - printed["latency_ms"] - printed["transit_ms"])
    assert len(errors) > 100
    assert abs(statistics.median(errors)) < tolerance_ms


def test_y_up_becomes_z_up():
    quarter_turn_about_y = (0, math.sqrt(0.5), 0, math.sqrt(0.5))
    pose = world_pose(RawBody(1, (1, 2, 3), quarter_turn_about_y, True), "y")
    assert pose.position == (1, -3, 2)
    assert pose.yaw == pytest.approx(math.pi / 2)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_survives_encoding(version):
    frame = wire.read_frame(natnet_encoding.frame(FRAME, version)[4:], version)
    assert frame.bodies == FRAME.bodies
    assert frame.seconds == (2.5 if version >= (2, 6) else None)
    assert frame.ticks == ((1, 2, 3) if version >= (3, 0) else None)
    names = {3: "car é", 1: "x"}
    assert wire.read_definitions(natnet_encoding.definitions(names, version)[4:], version) == names


def test_a_newer_frame_with_another_ending_keeps_its_bodies():
    frame = wire.read_frame(natnet_encoding.frame(FRAME, (4, 3))[4:] + b"\xff" * 6, (5, 0))
    assert frame == RawFrame(7, FRAME.bodies)


@pytest.mark.parametrize(
    ("position", "quaternion"),
    [((math.nan, 0, 0), (0, 0, 0, 1)), ((0, math.inf, 0), (0, 0, 0, 1)), ((0, 0, 0), (0, 0, 0, 0))],
)
def test_a_pose_that_is_no_pose_is_untracked(position, quaternion):
    data = natnet_encoding.frame(RawFrame(1, [RawBody(1, position, quaternion, True)], 0, (0, 0, 0)), (4, 1))
    assert not wire.read_frame(data[4:], (4, 1)).bodies[0].tracked


def test_every_truncation_of_a_real_frame_is_refused(captures):
    for payload, _, _ in captures[Message.FRAME]:
        whole = wire.datagram(Message.FRAME, payload)
        for size in range(len(whole)):
            with pytest.raises(wire.Malformed):
                wire.split(whole[:size])


@given(st.data())
def test_damaged_payloads_are_refused_or_stay_bounded(captures, data):
    payload, version, _ = data.draw(st.sampled_from(captures[Message.FRAME] + captures[Message.DEFINITIONS]))
    at = data.draw(st.integers(0, min(len(payload), 300)))
    junk = data.draw(st.sampled_from([b"\xff\xff\xff\x7f", b"\xff" * 4]) | st.binary(max_size=8))
    payload = (payload[:at] + junk + payload[at + len(junk) :])[: data.draw(st.none() | st.integers(0, 400))]
    for tried in (version, data.draw(st.sampled_from(VERSIONS))):
        with contextlib.suppress(wire.Malformed):
            bodies = wire.read_frame(payload, tried).bodies
            assert len(bodies) <= len(payload) / 32
            assert all(math.isfinite(sum(body.position + body.quaternion)) for body in bodies)
        with contextlib.suppress(wire.Malformed):
            assert len(wire.read_definitions(payload, tried)) <= len(payload) / 4
