"""How `fab doctor` learns whether datagrams pass, from a device that has no agent yet; and what to do if not.

A knock and its answer carry nothing, so they need no key. The answer is the shorter, and is no knock itself.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

KNOCK, ANSWER = b"smc-testbed, anyone?", b"smc-testbed"


def advice(who: str, port: int) -> str:
    """For devices that reach the hub over TCP alone."""
    return (
        f"no datagrams pass between the hub and {who}, so everything goes over TCP, where one lost packet "
        "holds up all behind it: on Wi-Fi the service will miss steps, and the cars may stop. "
        f"Open UDP port {port} in the hub's firewall, beside TCP port {port} (`sudo ufw allow {port}/udp`)"
    )


@contextmanager
def answering(host: str, port: int) -> Iterator[None]:
    """Answer knocks in the broker's place, unless it has the port itself."""
    done = threading.Event()

    def answer() -> None:
        while not done.is_set():
            with suppress(OSError):
                datagram, source = door.recvfrom(64)
                if datagram == KNOCK:
                    door.sendto(ANSWER, source)

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as door:
        with suppress(OSError):
            door.bind((host, port))
        door.settimeout(0.05)
        (thread := threading.Thread(target=answer, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
