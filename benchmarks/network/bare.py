"""The peer of a request's round trip: encrypted ZeroMQ over the same four hops, with no work done."""

import multiprocessing
import time

import numpy as np
import zmq

from testbed.lab.process_table import free_port

MESSAGE_BYTES = 600


def _curve_socket(kind: int, port: int, secret: bytes, serves: bool) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    socket.set(zmq.CURVE_SECRETKEY, secret)
    if serves:
        socket.set(zmq.CURVE_SERVER, 1)
        socket.bind(f"tcp://127.0.0.1:{port}")
    else:
        socket.set(zmq.CURVE_PUBLICKEY, zmq.curve_public(secret))
        socket.set(zmq.CURVE_SERVERKEY, zmq.curve_public(secret))
        socket.connect(f"tcp://127.0.0.1:{port}")
    return socket


def _relay(front: int, back: int, secret: bytes) -> None:
    zmq.proxy(*(_curve_socket(zmq.DEALER, port, secret, True) for port in (front, back)))


def _echo(port: int, secret: bytes) -> None:
    socket = _curve_socket(zmq.DEALER, port, secret, False)
    while True:
        socket.send(socket.recv())


def bare_round_trip() -> float:
    """The median, in ms, through libzmq's own proxy to an echo, at the target's 20 Hz."""
    front, back, secret = free_port(), free_port(), zmq.curve_keypair()[1]
    spawn = multiprocessing.get_context("spawn")
    peers = [
        spawn.Process(target=_relay, args=(front, back, secret)),
        spawn.Process(target=_echo, args=(back, secret)),
    ]
    for peer in peers:
        peer.start()
    times = []
    with _curve_socket(zmq.DEALER, front, secret, False) as socket:
        for _ in range(100):
            began = time.perf_counter()
            socket.send(bytes(MESSAGE_BYTES))
            socket.recv()
            times.append(time.perf_counter() - began)
            time.sleep(0.05)
    for peer in peers:
        peer.terminate()
    return 1000 * float(np.median(times))
