"""A real broker, and peers of it."""

from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from testbed.bus.peer import Bus
from tests.testbed.bus.network import KINDS, Relay, running_broker


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with running_broker(tmp_path_factory.mktemp("bus")) as broker:
        yield broker


@pytest.fixture
def join(broker):
    access, keys, _ = broker
    with ExitStack() as stack:

        def join(name, hears=KINDS, **changes):
            bus = stack.enter_context(Bus(replace(access, key_file=str(keys.file(name)), **changes), hears))
            assert bus.synchronize(30)
            return bus

        yield join


@pytest.fixture
def relay(broker):
    with Relay(broker[0].port) as relay:
        yield relay
