"""The virtual world's process, with a tap on each board's wire and with cables that can be pulled.

Each drive command that reaches a board is printed as `TIME CAR SPEED`. Each line of standard input names a
method of `TappedWorld`. Everything else is the real agent.
"""

import os
import select
import time
from collections.abc import Iterator
from unittest.mock import patch

from devices.agents.__main__ import serve
from devices.readings import Scene
from devices.uart import kmc
from devices.virtual.boards import KmcTwin
from devices.virtual.motive import VirtualMotive
from devices.virtual.serial_server import SerialServer
from devices.virtual.wires import WiredWorld
from testbed.lab.process_startup import start_process


class TappedBoard(KmcTwin):
    mute = False

    def _obey(self, command: bytes) -> bytes:
        answer = super()._obey(command)
        if command.startswith(kmc.DRIVE):
            line = f"{time.monotonic()} {self.device.rigid_body} {self.speed_command}\n"
            os.write(1, line.encode())  # in one piece, since the rig may empty the file at any moment
        return b"" if self.mute else answer


class TappedWorld(WiredWorld):
    """The faults are the target's. A muted board and a drained battery last until the next run."""

    def poll(self, now: float) -> Iterator[tuple[Scene, str]]:
        if select.select([0], [], [], 0)[0]:
            for order in os.read(0, 4096).decode().split():
                getattr(self, order)()
        return super().poll(now)

    @property
    def _board(self) -> TappedBoard:
        board = self.world.cars["target"].board
        assert isinstance(board, TappedBoard)
        return board

    def mute_board(self) -> None:
        self._board.mute = True

    def drain_battery(self) -> None:
        self._board.voltage = 6.0

    def unplug(self) -> None:
        """The board keeps its last command, and its port refuses connections."""
        port = self._drives["target"]
        self._socket_address = port._listener.getsockname()
        port.close()
        self._drives["target"] = SerialServer("127.0.0.1")
        self._drives["target"].port = port.port

    def plug_in(self) -> None:
        self._drives["target"].close()
        self._drives["target"] = SerialServer(*self._socket_address)

    def quit_motive(self) -> None:
        port = self._motive.port
        self._motive.close()
        self._motive = VirtualMotive("127.0.0.1", {})
        self._motive.port = port

    def start_motive(self) -> None:
        """It knows no client, and its clock and its frame numbers begin again."""
        self._motive.close()
        self._motive = VirtualMotive("127.0.0.1", self.world.bodies, port=self._motive.port, clock_offset=0)
        self.world.frame, self.world._origin = 0, self.world.wake


if __name__ == "__main__":
    with (
        patch("devices.agents.equipment.WiredWorld", TappedWorld),
        patch("devices.virtual.world.drive_twin", TappedBoard),
    ):
        start_process(serve)
