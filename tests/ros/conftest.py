import pytest

from tests.ros.labs import Island


@pytest.fixture(scope="module")
def island():
    with Island() as host:
        yield host
