"""The drivers through pyserial, on pseudo-terminals and TCP ports."""

import contextlib
import fcntl
import os
import re
import socket
import struct
import subprocess
import sys
import time
import tty
from contextlib import closing

import pytest

from devices.uart.boards import open_drive, open_imu, stop_now
from devices.uart.registry import check_drivers
from devices.virtual.boards import MemoryLink, drive_twin, imu_twin
from devices.virtual.serial_server import SerialServer
from testbed.errors import InputError
from testbed.schema.inventory import Device, Drive, Imu
from tests.support import ROOT, wait_for

STOP = b"\xa5" + bytes(8)


def car(port, drive="kmc"):
    return Device(
        role="target",
        rigid_body=1,
        drive=Drive(driver=drive, port=port),
        imu=Imu(driver="bno08x-rvc", port=port),
    )


class Terminal:
    """The board's end of a pseudo-terminal behind a fixed name, as udev gives a USB adapter."""

    def __init__(self, path):
        self._path = path
        self._board, self._host = os.openpty()
        tty.setraw(self._host)
        os.set_blocking(self._board, False)
        path.symlink_to(os.ttyname(self._host))

    def poll(self, answer):
        with contextlib.suppress(BlockingIOError):
            self.broadcast(answer(os.read(self._board, 65536)))

    def broadcast(self, data):
        os.write(self._board, data)

    def close(self):
        self._path.unlink()
        os.close(self._board)
        os.close(self._host)


@pytest.fixture(params=["pty", "socket"])
def port(request, tmp_path):
    """A port's name, and a function that plugs it in."""
    if request.param == "pty":
        return str(tmp_path / "ttyCAR"), lambda: closing(Terminal(tmp_path / "ttyCAR"))
    with closing(SerialServer("127.0.0.1")) as free:
        return f"socket://127.0.0.1:{free.port}", lambda: closing(SerialServer("127.0.0.1", free.port))


def test_a_drive_port_that_is_late_vanishes_and_returns(port):
    name, plug_in = port
    twin, heard = drive_twin(car(name)), bytearray()

    def exchange():
        end.poll(lambda data: heard.extend(data) or twin.receive(data))
        return board.poll(time.monotonic())

    with closing(open_drive(car(name))) as board:
        for _ in range(2):
            wait_for(lambda: board.poll(time.monotonic()) == [] and board.problem, "the problem")
            assert name in board.problem
            board.command(2, 0)  # must not be kept for later
            heard.clear()
            with plug_in() as end:
                wait_for(exchange, "a reading")
                assert heard.startswith(STOP)
                assert (twin.speed_command, board.problem) == (0, None)
                board.command(1, 0)
                wait_for(lambda: exchange() is not None and twin.speed_command == 1, "the command")


def test_an_imu_port_that_vanishes_and_returns(port):
    name, plug_in = port
    twin = imu_twin(car(name), 0)
    with closing(open_imu(car(name))) as imu:
        for _ in range(2):
            wait_for(lambda: imu.poll(time.monotonic()) == [] and imu.problem, "the problem")
            with plug_in() as end:
                readings = wait_for(lambda: end.broadcast(twin.emit(1)) or imu.poll(time.monotonic()), "yaw")
                assert (readings[-1].yaw, imu.problem) == (pytest.approx(1, abs=1e-3), None)


@pytest.mark.parametrize("driver", ["kmc", "vesc"])
@pytest.mark.parametrize("by_watchdog", [False, True])
def test_closing_and_the_watchdog_stop_the_car(port, driver, by_watchdog):
    name, plug_in = port
    device = car(name, driver)
    twin = drive_twin(device)
    with plug_in() as end, closing(open_drive(device)) as board:
        wait_for(lambda: board.problem is None, "the port")
        board.poll(0)
        board.command(1, 0)
        wait_for(lambda: end.poll(twin.receive) or twin.speed_command == 1, "the command")
        twin.receive(b"\xa5\x00\x00" if driver == "kmc" else b"\x02\x05\x08")
        if by_watchdog:
            assert stop_now(device)
        else:
            board.close()
        wait_for(lambda: end.poll(twin.receive) or twin.speed_command == 0, "the stop")


def test_the_watchdog_stops_an_old_vesc_without_ruining_it(port):
    name, plug_in = port
    twin = drive_twin(car(name, "vesc"))
    twin.firmware, twin.speed_command = (2, 18), 1
    with plug_in() as end:
        assert stop_now(car(name, "vesc"))
        wait_for(lambda: end.poll(twin.receive) or twin.speed_command == 0, "the stop")
    assert not twin.settings_ruined


def test_the_watchdog_says_when_it_cannot_reach_the_board(port):
    assert not stop_now(car(port[0]))


def test_a_board_that_takes_no_data_never_blocks_its_driver(tmp_path):
    with closing(Terminal(tmp_path / "tty")), closing(open_drive(car(str(tmp_path / "tty")))) as board:
        wait_for(lambda: board.problem is None, "the port")
        for _ in range(100_000):
            board.command(1, 0)
            if problem := board.problem:
                break
        assert "RTS/CTS" in problem


def test_a_usb_port_is_reset_only_if_its_transfers_stay_in_flight(tmp_path, monkeypatch):
    """Linux's cdc-acm counts 1280 unsent bytes for each transfer, however short. A pty counts none."""
    with closing(Terminal(tmp_path / "tty")), closing(open_drive(car(str(tmp_path / "tty")))) as board:
        wait_for(lambda: board.problem is None, "the port")
        in_flight = 0
        monkeypatch.setattr(fcntl, "ioctl", lambda *_: struct.pack("i", 1280 * in_flight))
        for in_flight in 3 * (0, 1):
            time.sleep(0.06 * (not in_flight))
            board.command(1, 0)
            assert board.problem is None
        wait_for(lambda: board.command(1, 0) or board.problem, "the reset")
        monkeypatch.undo()


def test_a_connection_that_hangs_blocks_nothing():
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        device = car(f"socket://127.0.0.1:{full.getsockname()[1]}")
        with closing(open_drive(device)) as board:
            board.command(1, 0)
            assert board.poll(0) == []
            assert "does not answer" in board.problem


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("/dev/ttyNOSUCH", "does not exist: plug the board in"),
        ("/dev/null", "cannot be opened"),
        ("socket://127.0.0.1", "cannot be opened"),
        ("nosuch://port", "cannot be opened"),
        ("loop://", "cannot be opened"),
    ],
)
def test_a_wrong_port_says_what_to_do(name, problem):
    with closing(open_imu(car(name))) as imu:
        wait_for(lambda: problem in imu.problem, "the problem")
        assert imu.problem.startswith(name)


def test_the_server_answers_only_the_client_that_asked():
    with closing(SerialServer("127.0.0.1")) as server:
        asker, other = (socket.create_connection(("127.0.0.1", server.port), timeout=5) for _ in range(2))
        with asker, other:
            asker.send(b"ask")
            server.poll(bytes.upper)
            server.broadcast(b"all")
            assert (asker.recv(3), asker.recv(9), other.recv(9)) == (b"ASK", b"all", b"all")
        wait_for(lambda: server.poll(bytes.upper) or len(server.filenos()) == 1, "the clients to go")


def test_the_docs_board_is_found_by_its_entry_point(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "drivers.md").read_text()
    (tmp_path / "my_board.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := tmp_path / "my_board-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my-board\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[smc_testbed.drives]\ntext = my_board:TextBoard\nbroken = gone:Board\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    device, link = car("/dev/ttyACM0", "text"), MemoryLink()
    board = open_drive(device, link)
    link.feed(b"noise\nS 0.5 7.4\n")
    assert [(reading.speed, reading.voltage) for reading in board.poll(0)] == [(0.5, 7.4)]
    with pytest.raises(InputError, match="`text` has no virtual twin"):
        drive_twin(device)
    monkeypatch.setattr("my_board.TextBoard.twin", lambda device: "its own", raising=False)
    assert drive_twin(device) == "its own"
    with pytest.raises(InputError, match="does not load from gone:Board"):
        check_drivers(car("/dev/ttyACM0", "broken"))
    with pytest.raises(InputError, match="kmc, twist, vesc, ros2, broken, text"):
        check_drivers(car("/dev/ttyACM0", "other"))


def test_importing_the_drivers_needs_nothing_that_a_device_may_lack():
    code = "import sys, devices.uart, devices.natnet; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"serial", "numpy", "typer", "rich", "ruamel", "natnetclient"} & set(loaded.split())
