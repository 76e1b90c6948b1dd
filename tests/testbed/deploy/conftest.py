import pytest

from tests.namespaces import Sshd


@pytest.fixture(scope="session")
def sshd(tmp_path_factory):
    with Sshd(tmp_path_factory.mktemp("sshd")) as server:
        yield server


@pytest.fixture(scope="session")
def root(sshd):
    """One install folder, so that its venvs are built once. Nothing in its name may be taken for syntax."""
    return sshd.home / """it's a "lab" ; $HOME `id` 100%(x)s #é"""
