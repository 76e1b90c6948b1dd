import socket

from testbed.bus.members import Members
from testbed.bus.wire import Hello


def test_a_silent_members_keys_lapse_after_a_minute_although_nobody_joins():
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        members = Members(datagrams)
        car = members.greet(members.at(b"1", "target", 0), Hello(0, b"ticket"), 0)
        held = [
            car.channel.keys.session in members.sessions
            for now in range(70)
            if members.at(b"2", "center", now)
        ]
    assert all(held[:60]) and not any(held[66:])
