"""Our client and two independent ones against the virtual Motive, over real sockets."""

import ctypes
import math
import select
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import natnet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.natnet import open_optitrack, wire
from devices.readings import Body, MocapFrame
from devices.virtual import natnet_encoding
from devices.virtual.motive import VirtualMotive
from testbed.errors import InputError
from testbed.geometry import Pose, from_angles
from testbed.schema.inventory import OptiTrack
from tests.support import need_root, program, wait_for

NAMES = {7: "target", 2: "vehicle1"}
POSE = Pose((1.5, -2.25, 0.125), from_angles(0.7, 0.1, -0.2))
BODIES = [Body(7, "target", True, POSE), Body(2, "vehicle1", False, Pose())]
GROUP = "239.255.42.99"
PERIOD, LATENCY = 1 / 120, 0.004


class Rig:
    """A virtual Motive and our client on one stepped clock. Each way takes half a step."""

    def __init__(self, config=None, **options):
        self.now, self.number = 100.0, 0
        self.motive = VirtualMotive("127.0.0.1", NAMES, **options)
        self.client = open_optitrack(OptiTrack(command_port=self.motive.port, **config or {}))

    def run(self, seconds, *, answer=True, publish=True):
        frames, self.exposed = [], {}
        for _ in range(round(seconds / PERIOD)):
            self.now += PERIOD
            self.number += 1
            self.exposed[self.number] = self.now - PERIOD / 2 - LATENCY
            if answer:
                self.motive.poll(self.now - PERIOD / 2)
            if answer and publish:
                self.motive.publish(MocapFrame(self.exposed[self.number], self.number, BODIES))
            frames += self.client.poll(self.now)
        return frames

    def stamp_error(self, frames):
        return max(abs(frame.captured - self.exposed[frame.frame]) for frame in frames)

    def close(self):
        self.client.close()
        self.motive.close()


@pytest.fixture
def rig():
    with closing(Rig()) as rig:
        rig.run(0.5)
        yield rig


@pytest.fixture
def namespace():
    """Moves this thread into an empty network namespace, so that no multicast can leave the machine."""
    need_root("make a network namespace")
    ip, libc, network = program("ip", "iproute2"), ctypes.CDLL(None), 0x40000000
    with Path("/proc/thread-self/ns/net").open() as home:
        if libc.unshare(network):
            pytest.skip("this system allows no network namespaces")
        try:
            subprocess.run([ip, "link", "set", "lo", "up", "multicast", "on"], check=True)
            yield lambda *commands: subprocess.run(
                [ip, "-batch", "-"], input="\n".join(commands), text=True, check=True
            )
        finally:
            assert libc.setns(home.fileno(), network) == 0


def unanswered(motive):
    """Take what is waiting for Motive, as if the network had lost it."""
    with socket.fromfd(motive.filenos()[0], socket.AF_INET, socket.SOCK_DGRAM) as inbox:
        datagrams = []
        while select.select([inbox], [], [], 0)[0]:
            datagrams.append(inbox.recv(2048))
        return datagrams


def assert_is_the_scene(frame):
    target, other = frame.bodies
    assert [(body.id, body.name, body.tracked) for body in (target, other)] == [
        (7, "target", True),
        (2, "vehicle1", False),
    ]
    assert target.pose.position == POSE.position
    assert target.pose.quaternion == pytest.approx(POSE.quaternion, abs=1e-6)


@pytest.mark.parametrize("up_axis", ["y", "z"])
@pytest.mark.parametrize("version", [(2, 5), (2, 6), (2, 9), (3, 0), (4, 0), (4, 1), (4, 3)])
def test_frames_arrive_named_in_the_world_frame_and_on_our_clock(version, up_axis):
    with closing(Rig({"up_axis": up_axis}, version=version, up_axis=up_axis)) as rig:
        assert_is_the_scene(rig.run(0.5)[0])
        frames = rig.run(0.5)
        assert len(frames) == 60
        assert rig.stamp_error(frames) < (1e-4 if version >= (3, 0) else 0.008)
        assert (rig.client.problem, rig.client.bodies, rig.client.warnings) == (None, NAMES, [])


def test_the_stream_and_the_stamps_hold_for_a_long_time_on_a_drifting_clock():
    with closing(Rig(clock_drift=80e-6)) as rig:
        rig.run(1)
        frames = rig.run(20)
        assert len(frames) == 2400
        assert rig.stamp_error(frames) < 2e-4


def test_unicast_sends_a_keep_alive_every_second(rig):
    rig.run(3, answer=False)
    assert unanswered(rig.motive).count(wire.datagram(wire.Message.KEEP_ALIVE)) == 3


@pytest.mark.parametrize("version", [(2, 9), (4, 1)])
def test_frames_that_waited_keep_their_own_times(version):
    with closing(Rig(version=version)) as rig:
        rig.run(0.5)
        for step in range(1, 25):
            rig.motive.poll(rig.now + step * PERIOD)
            rig.motive.publish(MocapFrame(rig.now + step * PERIOD - 0.008, 1000 + step, BODIES))
        stamps = [frame.captured - rig.now for frame in rig.client.poll(rig.now + 0.2)]
        assert stamps == pytest.approx([step * PERIOD - 0.008 for step in range(1, 25)], abs=0.004)


def test_a_frame_newer_than_the_callers_now_waits_for_the_next_poll(rig):
    rig.motive.publish(MocapFrame(rig.now + 0.02, 999, BODIES))
    assert rig.client.poll(rig.now) == []
    (frame,) = rig.client.poll(rig.now + 0.03)
    assert frame.captured == pytest.approx(rig.now + 0.02, abs=1e-4)


def test_names_follow_motive(rig):
    rig.motive.bodies[7] = "renamed"
    assert rig.run(0.05)[-1].bodies[0].name == "renamed"


@pytest.mark.parametrize("away", [0, 2])
@pytest.mark.parametrize("clock_offset", [10.0, 9e5])
def test_it_reconnects_to_a_motive_with_another_clock_and_version(rig, away, clock_offset):
    filenos = rig.client.filenos()
    rig.motive.close()
    rig.run(away, answer=False)
    assert not away or "does not answer" in rig.client.problem
    rig.motive = VirtualMotive(
        "127.0.0.1", NAMES, port=rig.motive.port, version=(3, 0), clock_offset=clock_offset
    )
    first = rig.run(0.25)
    assert_is_the_scene(first[0])
    assert rig.stamp_error(first) < 0.005
    rig.run(0.6)
    assert rig.stamp_error(rig.run(0.1)) < 1e-4
    assert (rig.client.problem, rig.client.filenos()) == (None, filenos)


def test_a_motive_that_sends_no_frames_is_told_from_one_that_is_away(rig):
    rig.run(0.6, publish=False)
    assert "Live mode" in rig.client.problem


def test_a_newer_stream_is_read_with_one_warning(caplog):
    with closing(Rig(version=(4, 5))) as rig:
        rig.run(0.5, publish=False)
        assert_is_the_scene(rig.run(0.1)[-1])
    assert caplog.text.count("NatNet 4.5, which is newer than the 4.3") == 1


def test_an_older_stream_is_refused():
    with closing(Rig(version=(2, 2))) as rig:
        assert rig.run(0.6) == []
        assert "update it to Motive 1.5" in rig.client.problem


def test_a_take_is_named_started_and_stopped(rig):
    rig.client.start_take("12:00,degrade_gps")
    rig.run(0.1)
    assert (rig.motive.takes, rig.motive.recording) == (["12_00_degrade_gps"], True)
    rig.client.close()
    rig.motive.poll(rig.now)
    assert not rig.motive.recording


def test_a_lost_take_command_is_sent_again(rig):
    rig.client.start_take("run")
    rig.run(0.3, answer=False)
    assert wire.datagram(wire.Message.REQUEST, b"StartRecording\0") in unanswered(rig.motive)
    rig.run(0.5)
    assert not rig.motive.recording
    rig.run(1)
    assert (rig.motive.takes, rig.client.warnings) == (["run"], [])


def test_a_take_that_never_starts_is_a_warning(rig):
    rig.client.start_take("run")
    rig.run(4, answer=False)
    assert "did not obey StartRecording" in rig.client.warnings[0]


def test_somebody_elses_take_is_left_alone(rig):
    rig.motive.recording = True
    rig.run(0.1)
    rig.client.start_take("run")
    rig.client.stop_take()
    rig.run(0.1)
    assert rig.motive.recording
    assert "already recording" in rig.client.warnings[0]


def send_to(client, data, source="127.0.0.1"):
    with socket.fromfd(client.filenos()[0], socket.AF_INET, socket.SOCK_DGRAM) as inbox:
        port = inbox.getsockname()[1]
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((source, 0))
        sender.sendto(data, ("127.0.0.1", port))


A_FRAME = natnet_encoding.frame(
    wire.RawFrame(1, [wire.RawBody(7, (0, 0, 0), (0, 0, 0, 1), True)], 5, (0, 0, 0)), (4, 1)
)


def test_another_hosts_frames_are_ignored(rig):
    send_to(rig.client, A_FRAME, source="127.0.0.2")
    assert rig.client.poll(rig.now + 0.01) == []
    send_to(rig.client, A_FRAME)
    assert len(rig.client.poll(rig.now + 0.02)) == 1


@settings(max_examples=60)
@given(
    st.binary(max_size=12)
    | st.builds(wire.datagram, st.sampled_from(wire.Message), st.binary(max_size=80))
    | st.builds(
        lambda at, junk: A_FRAME[:at] + junk + A_FRAME[at + len(junk) :],
        st.integers(0, len(A_FRAME)),
        st.binary(max_size=8),
    )
)
def test_the_stream_is_in_step_after_any_datagram(junk):
    with closing(Rig()) as rig:
        rig.run(0.15)
        send_to(rig.client, junk)
        frames = rig.run(3 * PERIOD)
        assert frames[-1].frame == rig.number
        assert frames[-1].bodies[0].pose.position == POSE.position
        assert rig.stamp_error(frames[-1:]) < 0.005
        assert all(math.isfinite(frame.captured) and frame.captured <= rig.now for frame in frames)


def test_a_host_name_is_looked_up_without_waiting():
    with closing(Rig({"host": "localhost"})) as rig:
        wait_for(lambda: rig.run(0.05), "frames")


@pytest.mark.parametrize("interface", ["nosuch0", "192.0.2.1"])
def test_an_unknown_interface_lists_the_known(interface):
    with pytest.raises(InputError, match=r"optitrack\.interface.*lo"):
        open_optitrack(OptiTrack(interface=interface))


@pytest.mark.parametrize(("version", "interface"), [((4, 1), "lo"), ((4, 1), "127.0.0.1"), ((2, 9), None)])
def test_multicast_is_joined_towards_motive_not_on_the_default_route(namespace, version, interface):
    namespace(
        "link add wifi type veth peer name air",
        "addr add 10.9.0.1/24 dev wifi",
        "link set wifi up",
        "link set air up",
        "route add default dev wifi",
    )
    port = 1511 if version < (3, 0) else 4321  # from 3.0 the server announces it
    with closing(
        Rig({"transport": "multicast", "interface": interface}, version=version, group=GROUP, data_port=port)
    ) as rig:
        filenos = rig.client.filenos()
        rig.run(0.1)
        frames = rig.run(0.5)
        assert len(frames) == 60
        assert_is_the_scene(frames[0])
        assert rig.client.filenos() == filenos


def test_the_wrong_transport_names_the_right_one(namespace):
    with closing(Rig(group=GROUP, data_port=1511)) as rig:
        assert rig.run(0.6) == []
        assert "`optitrack.transport: multicast`" in rig.client.problem


def test_unicast_to_the_data_port(namespace):
    with closing(Rig(version=(2, 9), data_port=1511)) as rig:
        assert_is_the_scene(rig.run(0.1)[-1])


def serve(motive):
    now = time.monotonic()
    motive.poll(now)
    motive.publish(MocapFrame(now, int(now * 1000) % 2**31, BODIES))


@pytest.mark.parametrize("version", [(3, 0), (4, 1), (4, 2)])
def test_the_natnet_package_reads_the_virtual_motive(version, monkeypatch, capsys):
    with closing(VirtualMotive("127.0.0.1", NAMES, version=version)) as motive:
        client = natnet.NatNetClient(command_port=motive.port, use_multicast=False)
        frames, definitions = [], []
        client.on_data_frame_received_event.handlers.append(frames.append)
        client.on_data_description_received_event.handlers.append(definitions.append)
        with (
            monkeypatch.context() as patch
        ):  # it sleeps while it connects, which is when Motive gets its turn
            patch.setattr(time, "sleep", lambda _: motive.poll(time.monotonic()))
            client.connect()
        client.request_modeldef()
        serve(motive)
        client.update_sync()
        client.shutdown()
    assert {body.id_num: body.name for body in definitions[0].rigid_bodies} == NAMES
    target, other = frames[0].rigid_bodies
    x, y, z, w = POSE.quaternion
    assert (target.id_num, target.pos, target.tracking_valid) == (7, (1.5, 0.125, 2.25), True)
    assert target.rot == pytest.approx((x, z, -y, w))
    assert not other.tracking_valid
    assert frames[0].suffix.stamp_camera_mid_exposure / 1e7 == pytest.approx(frames[0].suffix.timestamp)
    assert "Warning" not in capsys.readouterr().out


def test_natnetclient_reads_the_virtual_motive_and_follows_a_restart(namespace):
    with closing(open_optitrack(OptiTrack(driver="natnetclient"))) as client:
        for _ in range(2):
            wait_for(lambda: "hears no Motive" in (client.problem or ""), "the problem")
            client.poll(time.monotonic())
            with closing(
                VirtualMotive("127.0.0.1", NAMES, port=1510, version=(2, 9), data_port=1511)
            ) as motive:
                frames = wait_for(lambda: serve(motive) or client.poll(time.monotonic()), "frames")
            assert_is_the_scene(frames[-1])


@pytest.mark.parametrize("version", [(2, 5), (4, 1)])
def test_natnetclient_names_the_driver_for_another_motive(namespace, version):
    with (
        closing(VirtualMotive("127.0.0.1", NAMES, port=1510, version=version)) as motive,
        closing(open_optitrack(OptiTrack(driver="natnetclient"))) as client,
    ):
        wait_for(
            lambda: serve(motive) or "reads only Motive 1.7 to 1.9" in (client.problem or ""), "the problem"
        )
        assert "`optitrack.driver: natnet`" in client.problem


def test_a_missing_natnetclient_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "natnetclient", None)
    with pytest.raises(InputError, match="legacy-natnet"):
        open_optitrack(OptiTrack(driver="natnetclient"))
