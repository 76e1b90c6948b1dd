"""A broker's process, and a relay in front of it that a test can make into a bad network."""

import select
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

from smc.messages import Measurement, MessageB, MessageC
from testbed.bus.keys import Keyring
from testbed.bus.messages import Beacon, Estop, Finish, Fix, Heartbeat, Progress, Start, Stop, Truth
from testbed.lab.process_table import free_port, lab_processes, publish_access
from tests.labs import shipped_lab
from tests.support import wait_for

KINDS = [Beacon, Estop, Finish, Fix, Heartbeat, MessageB, MessageC, Progress, Start, Stop, Truth]
OFFER = MessageC("rsu1", "target", 1, 0.0, Measurement([[1.0, 0, 0, 0]], [[0.01]], [0.0]), 1.0)


@contextmanager
def running_broker(state, stderr=None):
    """Gives the runner's access, the keys and the broker's log. The same `state` gives the same bus again."""
    lab = shipped_lab()
    process = lab_processes(lab, state)[0]
    arguments = [sys.executable, "-m", process.module, process.link_into(state / "broker"), "--tethered"]
    with (
        (state / "log").open("wb") as log,
        subprocess.Popen(arguments, stdin=subprocess.PIPE, stderr=stderr or log),
    ):
        yield publish_access(lab, state), Keyring(state / "keys"), state / "log"


def heard_until(bus, last):
    """Everything that a peer hears up to a marker, which proves that nothing earlier is still on its way."""
    heard = []

    def arrived():
        heard.extend(bus.receive(0.01))
        return last in [message for _, message in heard]

    wait_for(arrived, last)
    return heard


def listen(seconds, *buses):
    """Keep these peers at work, and give the messages that the first of them heard."""
    heard, until = [], time.monotonic() + seconds
    while time.monotonic() < until:
        heard += [message for _, message in buses[0].receive(0.005)]
        for bus in buses[1:]:
            list(bus.receive())
    return heard


class Relay(ExitStack):
    """Passes one peer's TCP and UDP on. `up` and `down` turn each datagram into those that arrive for it."""

    def __init__(self, broker_port):
        super().__init__()
        self.port, self.broker = free_port(), ("127.0.0.1", broker_port)
        self.up = self.down = lambda datagram: [datagram]
        self.stalled = False  # as TCP is behind a lost packet
        self.dials = []
        self._peer, self._ends, self._done = None, {}, False

    def __enter__(self):
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", self.port)))
        self._front, self._back = (self.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in "fb")
        self._front.bind(("127.0.0.1", self.port))
        (thread := threading.Thread(target=self._serve)).start()
        self.callback(thread.join)
        self.callback(setattr, self, "_done", True)
        return self

    def to_peer(self, datagram):
        self._front.sendto(datagram, self._peer)

    def to_broker(self, datagram):
        self._back.sendto(datagram, self.broker)

    def hang_up(self):
        for end in list(self._ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _serve(self):
        while not self._done:
            streams = () if self.stalled else (self._listener, *self._ends)
            for ready in select.select([self._front, self._back, *streams], [], [], 0.01)[0]:
                if ready is self._front:
                    datagram, self._peer = ready.recvfrom(65536)
                    for one in self.up(datagram):
                        self.to_broker(one)
                elif ready is self._back:
                    for one in self.down(ready.recv(65536)):
                        self.to_peer(one)
                elif self.stalled:
                    pass
                elif ready is self._listener:
                    self._accept()
                elif ready in self._ends:
                    self._pass_on(ready)
        for end in self._ends:
            end.close()

    def _accept(self):
        near = self._listener.accept()[0]
        self.dials.append(time.monotonic())
        try:
            far = socket.create_connection(self.broker)
        except OSError:
            near.close()
        else:
            self._ends |= {near: far, far: near}

    def _pass_on(self, end):
        with suppress(OSError):
            if data := end.recv(65536):
                self._ends[end].sendall(data)
                return
        self._ends.pop(self._ends[end]).close()
        self._ends.pop(end).close()
