"""The codecs against other people's byte vectors, and the drivers against their twins on a damaged wire."""

import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.uart import Telemetry, vesc
from devices.uart.boards import open_drive, open_imu
from devices.uart.registry import check_drivers, drive_codec, imu_codec
from devices.virtual.boards import MemoryLink, drive_twin, imu_twin
from testbed.errors import InputError
from testbed.schema.inventory import Device, Drive, Imu

DRIVES, IMUS = ["kmc", "vesc"], ["bno08x-rvc", "witmotion"]
STARTS = st.lists(st.sampled_from(b"\x00\x02\x03\x53\x55\xa5\xaa\xaf\xb3\xff"), max_size=30).map(bytes)
JUNK = st.binary(max_size=60) | STARTS


def car(drive="kmc", imu="bno08x-rvc", yaw_sign=1, **options):
    return Device(
        role="target",
        rigid_body=1,
        drive=Drive(driver=drive, port="/dev/drive", options=options),
        imu=Imu(driver=imu, port="/dev/imu", yaw_sign=yaw_sign),
    )


def wired(driver):
    twin = drive_twin(car(driver))
    link = MemoryLink(twin)
    return open_drive(car(driver), link), twin, link


def introduced(driver):
    """A board that has named its firmware."""
    board, twin, link = wired(driver)
    board.poll(0)
    assert board.poll(0.02)
    return board, twin, link


def bytewise(decode, data):
    return [item for byte in data for item in decode(bytes([byte]))]


@pytest.fixture
def vectors(data):
    return lambda name: json.loads((data / "uart" / f"{name}.json").read_text())


def test_kmc_writes_what_the_labs_sdk_writes(vectors):
    codec, twin = drive_codec(car()), drive_twin(car())
    requests = {"request_speed": codec.request(False), "request_battery": codec.request(True)}
    for vector in vectors("kmc")["host_to_board"]:
        expected, args = bytes.fromhex(vector["hex"]), vector["args"]
        answer = twin.receive(expected)
        assert bool(answer) == (vector["command"] in requests)
        if vector["command"] == "drive":
            command = args["speed_mps"], math.atan(args["curvature_per_m"] * 0.17)
            assert codec.drive(*command) == expected
            assert (twin.speed_command, twin.steering_command) == pytest.approx(command)
        elif answer:
            assert requests[vector["command"]] == expected
    assert len(twin.receive(b"\xb3")) == 5  # still in step after the commands that we never send


def test_kmc_reads_what_the_labs_sdk_reads_but_not_its_wrong_values(vectors):
    *good, all_state, first_byte_lost = vectors("kmc")["board_to_host"]
    codec = drive_codec(car())
    for vector in good:
        (expected,) = vector["sdk_decoded"]
        codec.request("battery_v" in expected)
        (reply,) = bytewise(codec.decode, bytes.fromhex(vector["hex"]))
        assert reply == pytest.approx((expected.get("speed_mps"), expected.get("battery_v")))
    for vector in (all_state, first_byte_lost):
        for voltage in (False, True):
            codec.request(voltage)
            assert bytewise(codec.decode, bytes.fromhex(vector["hex"])) == []


def test_vesc_reads_real_replies(vectors):
    codec = drive_codec(car("vesc"))
    codec.decode(vesc.packet(bytes([vesc.VERSION, 6, 0])))
    for vector in vectors("vesc")["replies"]:
        expected = Telemetry(vector["expected"]["rpm"] / 4614, vector["expected"]["voltage_in"])
        assert bytewise(codec.decode, bytes.fromhex(vector["hex"])) == [expected]
        assert bool(codec.problem) == bool(vector["expected"].get("fault_code"))


def test_vesc_writes_what_other_clients_write(vectors):
    known, codec = vectors("vesc"), drive_codec(car("vesc", erpm_gain=1, servo_centre=0.5))
    written = {
        vector["command"]: bytes.fromhex(vector["hex"])
        for vector in known["requests"] + known["computed_here"]
    }
    for data in written.values():
        (payload,) = vesc.Packets().feed(data)
        assert vesc.packet(payload) == data
    for vector in known["framing"]:
        assert vesc.packet(bytes.fromhex(vector["payload_hex"])) == bytes.fromhex(vector["hex"])
    assert codec.request(False).endswith(written["GetValues"])
    codec.decode(vesc.packet(bytes([vesc.VERSION, 6, 0])))
    for erpm in (1, 1234, -1, -1234):
        assert codec.drive(erpm, 0) == written[f"SetRpm({erpm})"] + written["SET_SERVO_POS 0.5"]


def test_vesc_skips_long_and_unasked_packets():
    board, twin, link = wired("vesc")
    twin.speed = 1.0
    link.feed(
        vesc.packet(b"\x15" + 150 * b"\x02\x03") + vesc.packet(b"\x04short") + vesc.packet(b"\x32\0\0\0\1ab")
    )
    board.poll(0)
    assert [reading.speed for reading in board.poll(0.02)] == [1.0]


@pytest.mark.parametrize("firmware", [(2, 18), (3, 0), (3, 6)])
def test_an_old_vesc_is_stopped_and_neither_read_nor_driven_nor_ruined(firmware):
    twin = drive_twin(car("vesc"))
    twin.firmware, twin.speed_command, twin.speed = firmware, 1.0, 1.0
    board = open_drive(car("vesc"), MemoryLink(twin))
    assert twin.speed_command == 0
    board.command(0, 0.1)
    assert [reading for step in range(40) for reading in board.poll(step / 50)] == []
    assert "firmware {}.{}".format(*firmware) in board.problem and "3.7" in board.problem
    board.command(1, 0.1)
    assert twin.speed_command == 0
    board.close()
    assert not twin.settings_ruined
    twin.receive(vesc.packet(bytes([vesc.SERVO, 2, 0])))
    assert twin.settings_ruined == (firmware <= (3, 0))


@pytest.mark.parametrize("unplugged", [True, False])
def test_a_vesc_that_was_away_may_be_another(unplugged):
    board, twin, link = introduced("vesc")
    link.losses += unplugged
    for step in range(2, 0 if unplugged else 30):
        link.read()
        board.poll(step / 50)
    twin.firmware = 2, 18
    board.stop()
    assert not twin.settings_ruined


def test_a_vescs_fault_is_named_while_it_lasts():
    board, twin, _ = introduced("vesc")
    for step, (fault, said) in enumerate([(2, "fault 2 (under-voltage)"), (27, "fault 27:"), (0, "None")], 1):
        twin.fault = fault
        assert board.poll(step * 0.04) and board.poll(step * 0.04 + 0.02)
        assert said in str(board.problem)


@pytest.mark.parametrize(("given", "read"), [(None, -1), (-1, -1), (1, 1)])
def test_a_bno08x_counts_clockwise_unless_the_inventory_says_otherwise(given, read):
    body = bytes.fromhex("00 2823") + bytes(13)  # 90.00°, which a compass calls east
    link = MemoryLink()
    link.feed(b"\xaa\xaa" + body + bytes([sum(body)]))
    (reading,) = open_imu(car(yaw_sign=given), link).poll(0)
    assert reading.yaw == pytest.approx(read * math.pi / 2)
    assert car(imu="witmotion", yaw_sign=given).imu.yaw_sign == (given or 1)


def test_imus_read_their_vectors(vectors):
    (sample,) = vectors("bno08x_rvc")
    stream = b"%Hillcrest Labs\r\n" + bytes.fromhex(sample["hex"])
    assert bytewise(imu_codec(car()).decode, stream) == [math.radians(sample["yaw_deg"])]
    for sample in vectors("witmotion"):
        yaws = [
            math.radians(frame["roll_pitch_yaw_deg"][2])
            for frame in sample["frames"]
            if frame["type"] == "0x53"
        ]
        assert bytewise(
            imu_codec(car(imu="witmotion")).decode, bytes.fromhex(sample["hex"])
        ) == pytest.approx(yaws)


@pytest.mark.parametrize("driver", DRIVES)
@pytest.mark.parametrize(
    ("asked", "sent"),
    [
        ((0.5, -0.2), (0.5, -0.2)),
        ((99, 0.1), (2, 0.1)),
        ((-99, 0.1), (-2, 0.1)),
        ((0, 0.1), (0, 0.1)),
        ((math.nan, 0.1), (0, 0)),
        ((1, math.nan), (0, 0)),
        ((math.inf, 0), (0, 0)),
    ],
)
def test_commands_are_clamped(driver, asked, sent):
    board, twin, _ = introduced(driver)
    board.command(1, 0.05)
    board.command(*asked)
    assert (twin.speed_command, twin.steering_command) == pytest.approx(sent, abs=1e-3)


@pytest.mark.parametrize(("driver", "limit"), [("kmc", 0.7), ("vesc", (0.5304 - 0.15) / 1.2135)])
def test_steering_is_clamped(driver, limit):
    board, twin, _ = introduced(driver)
    board.command(1, 3)
    assert twin.steering_command == pytest.approx(limit) == drive_codec(car(driver)).steering_range()[1]


@pytest.mark.parametrize(("driver", "later"), [("kmc", 1), ("vesc", 0)])
def test_polling_keeps_no_command_alive(driver, later):
    board, twin, _ = wired(driver)
    board.command(1, 0)
    for step in range(60):
        twin.advance(50 + step / 50)
        board.poll(50 + step / 50)
        assert step >= 50 or twin.speed_command == 1
    assert twin.speed_command == later
    board.close()
    assert twin.speed_command == 0


@pytest.mark.parametrize("driver", DRIVES)
@pytest.mark.parametrize("rate", [50, 100, 1000])
def test_rates_of_speed_and_voltage(driver, rate):
    board, twin, _ = wired(driver)
    twin.speed, twin.voltage = 0.35, 7.4
    readings = [reading for step in range(2 * rate) for reading in board.poll(step / rate)]
    speeds = [reading.speed for reading in readings if reading.speed is not None]
    voltages = [reading.voltage for reading in readings if reading.voltage is not None]
    assert 94 <= len(speeds) <= 112
    assert len(voltages) >= 4
    assert speeds + voltages == pytest.approx([0.35] * len(speeds) + [7.4] * len(voltages), abs=1e-3)


@pytest.mark.parametrize("driver", DRIVES)
def test_a_stop_gets_through_any_half_written_command(driver):
    codec = drive_codec(car(driver))
    for unfinished in (codec.drive(1.5, 0.2), codec.request(True)):
        for size in range(len(unfinished)):
            twin = drive_twin(car(driver))
            twin.receive(codec.drive(1, 0.1) + unfinished[:size])
            open_drive(car(driver), MemoryLink(twin))
            assert twin.speed_command == 0


@pytest.mark.parametrize("driver", DRIVES)
@given(start=st.integers(0, 80), lost=st.integers(0, 6), junk=JUNK, split=st.integers(0, 80))
def test_a_drive_board_is_in_step_within_three_replies(driver, start, lost, junk, split):
    board, twin, link = wired(driver)
    twin.speed = 0.35  # as a float it holds kmc's header byte
    board.poll(0)
    board.poll(0.02)
    reply = link.read()
    start %= len(reply)
    damaged = reply[:start] + junk + reply[start + lost :]
    for part, now in ((damaged[:split], 0.021), (damaged[split:], 0.022)):
        link.feed(part)
        board.poll(now)
    speeds = [reading.speed for now in (0.04, 0.06, 0.08, 0.1) for reading in board.poll(now)]
    assert len(speeds) >= 2
    assert speeds == pytest.approx([0.35] * len(speeds), abs=1e-3)


@pytest.mark.parametrize("driver", IMUS)
@given(
    yaw=st.floats(-3, 3), start=st.integers(0, 19), lost=st.integers(0, 6), junk=JUNK, size=st.integers(1, 40)
)
def test_an_imu_is_in_step_within_three_packets(driver, yaw, start, lost, junk, size):
    twin, codec = imu_twin(car(imu=driver), 0), imu_codec(car(imu=driver))
    packet = twin.emit(yaw)
    stream = packet[:start] + junk + packet[start + lost :] + twin.emit(yaw) + twin.emit(yaw)
    for at in range(0, len(stream), size):
        codec.decode(stream[at : at + size])
    assert codec.decode(twin.emit(yaw) + twin.emit(-yaw)) == pytest.approx([yaw, -yaw], abs=2e-4)


@pytest.mark.parametrize(("drive", "imu"), list(zip(DRIVES, IMUS, strict=True)))
@settings(max_examples=20)
@given(junk=JUNK)
def test_endless_junk_piles_up_nowhere(drive, imu, junk):
    device = car(drive, imu)
    codec, imu_decoder, twin = drive_codec(device), imu_codec(device), drive_twin(device)
    codec.request(False)
    for _ in range(10):
        for take in (codec.decode, imu_decoder.decode, twin.receive):
            take((junk * 500)[:500])
    assert max(bytes_held(holder) for holder in (codec, imu_decoder, twin)) < 1100


def bytes_held(holder):
    if isinstance(holder, bytes):
        return len(holder)
    return sum(map(bytes_held, getattr(holder, "__dict__", {}).values()))


@pytest.mark.parametrize("driver", IMUS)
@pytest.mark.parametrize("sign", [1, -1])
def test_yaw_is_since_power_on_and_spread_between_polls(driver, sign):
    device, link = car(imu=driver, yaw_sign=sign), MemoryLink()
    imu, twin = open_imu(device, link), imu_twin(device, power_on_yaw=3.0)
    imu.poll(1.0)
    link.feed(twin.emit(-3.0) + twin.emit(3.0 + math.pi - 1e-9))
    first, second = imu.poll(1.02)
    assert (first.captured, second.captured) == pytest.approx((1.01, 1.02))
    assert (first.yaw, abs(second.yaw)) == pytest.approx((math.tau - 6, math.pi), abs=2e-4)


@pytest.mark.parametrize("open_board", [open_drive, open_imu])
@pytest.mark.parametrize(("heard", "problem"), [(b"", "is silent"), (b"\x01\x02", "is not understood")])
def test_silence_is_told_from_the_wrong_baud_rate(open_board, heard, problem):
    link = MemoryLink()
    board = open_board(car(), link)
    for step in range(30):
        assert step > 25 or board.problem is None
        link.feed(heard)
        board.poll(step / 50)
    assert problem in board.problem


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (car("kcm"), "drive.driver: unknown drive 'kcm'; choose from kmc, twist, vesc"),
        (car(imu="bno"), "imu.driver: unknown imu 'bno'; choose from bno08x-rvc, witmotion"),
        (car("vesc", gain=1), "no option `gain`; it has erpm_gain, servo_centre"),
        (car("kmc", gain=1), "it has none"),
        (car("vesc", erpm_gain=0), "erpm_gain must be"),
        (car("vesc", servo_min=0.9), "servo_min"),
        (car("vesc", brake_current=0), "brake_current"),
        (car("vesc", servo_gain="nan"), "finite"),
    ],
)
def test_a_wrong_name_or_option_lists_the_right_ones(device, message):
    with pytest.raises(InputError, match=message):
        check_drivers(device)


def test_asking_for_the_voltage_leaves_no_step_without_a_speed():
    """The real-time host polls in mid-step, for each step, and at times just before one."""
    device = car("kmc")
    board, voltages = open_drive(device, MemoryLink(drive_twin(device))), 0
    for step in range(100):
        polls = (0.027, 0.005, 0) if step % 2 else (0.027, 0)
        readings = [one for early in polls for one in board.poll(0.05 * step - early + 1e-5 * step)]
        assert any(one.speed is not None for one in readings) or step == 0, step
        voltages += sum(one.voltage is not None for one in readings)
    assert voltages >= 8
