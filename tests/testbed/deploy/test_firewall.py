"""A hub whose firewall was opened for the first release, which needed only TCP."""

import json
import sys

import pytest

from tests.namespaces import LOOPBACK
from tests.release import unpack_release
from tests.support import ROOT, program
from tests.testbed.deploy.labs import column, namespace_lab

pytestmark = pytest.mark.realtime

SHORT = ("--set", "duration=2", "--set", "timeline=[{at: 0, service: request}]")
FETCH_WHEELS = """
import msgspec, pathlib
from testbed.deploy.needs import Facts, device_needs
from testbed.deploy.steward.facts import describe
from testbed.deploy.wheelhouse import Wheelhouse
from testbed.lab import open_lab
facts = msgspec.convert(describe(pathlib.Path(), []), Facts)
Wheelhouse(device_needs(open_lab(pathlib.Path("inventory.yaml")), "target", facts), facts).wheels(print)
"""


def firewall(network, *rules):
    chain = f"type filter hook input priority 0; {''.join(f'{rule} drop;' for rule in rules)}"
    network.hub.run(program("nft", "nftables"), f"flush ruleset; table ip wall {{ chain in {{ {chain} }}; }}")


@pytest.fixture
def walled(tmp_path):
    with namespace_lab(tmp_path, ["target"]) as (site, network):
        firewall(network, "iifname lab ip protocol udp")
        yield site, network, f"Open UDP port {site.inventory['hub']['port']} in the hub's firewall"


def test_doctor_says_what_to_open_and_why_before_anything_is_deployed(walled):
    site, network, advice = walled
    (warning,) = [line for line in site.fab("doctor").stdout.splitlines() if advice in line]
    assert warning.split()[:2] == ["warning", "target"] and "will miss steps" in warning
    firewall(network)
    assert "its datagrams reach UDP port" in (found := site.fab("doctor").stdout) and advice not in found


@pytest.mark.long
def test_the_releases_lab_is_upgraded_runs_over_tcp_and_is_rolled_back(walled, tmp_path):
    site, network, advice = walled
    try:
        site.take_code(unpack_release(tmp_path / "release"))
    except LookupError as error:
        pytest.skip(str(error))
    LOOPBACK.run(sys.executable, "-c", FETCH_WHEELS, cwd=site.folder)  # the hub's namespace has no route out
    site.fab("deploy")
    site.take_code(ROOT)
    old = site.status()
    assert set(column(old, "state").values()) == {"running"} and not old["target"]["up_to_date"]
    assert advice in site.fab("doctor").stdout
    stop = site.python("testbed", "estop", status=1)  # since the release's cars cannot confirm it
    assert "took the stop" in stop.stdout + stop.stderr
    site.python("testbed", "estop", "--release")

    site.fab("deploy")
    assert site.python("experiments.run", "degrade_gps", "--out", "run", *SHORT).stderr.count(advice) == 1
    summary = json.loads((site.folder / "run/summary.json").read_text())
    assert summary["status"] == "completed" and summary["timing"]["deadline_misses"] < 10
    assert "target: UDP is blocked" in site.fab("status").stdout
    firewall(network)
    assert "its datagrams reach UDP port" in site.fab("doctor").stdout
    assert not site.status()["target"]["udp_blocked"]

    site.fab("rollback")
    assert site.status()["target"]["release"] == old["target"]["release"]
