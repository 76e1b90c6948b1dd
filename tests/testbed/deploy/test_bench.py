"""A lab's whole life on real SSH hosts: deploy, run, redeploy, roll back and stop."""

import json
import os
import shutil
import sys

import pytest

from tests.support import program
from tests.testbed.deploy.labs import DEVICES, HUB, Site, column, namespace_lab

pytestmark = pytest.mark.realtime

SHORT = (
    *("--set", "duration=2.5"),
    *("--set", "timeline=[{at: 0, phase: assisted, position: {noise: 0.11}, service: request}]"),
)


def run_degrade_gps(site, out, *settings):
    done = site.python("experiments.run", "degrade_gps", "--out", out, *settings)
    summary = json.loads((site.folder / out / "summary.json").read_text())
    assert (summary["status"], summary["backend"]) == ("completed", "bench")
    assert summary["service"]["steps"] >= 40
    assert sum(summary["ledger"].values()) > 0
    return done


def live_through(site, *settings):
    site.fab("deploy")
    first = site.status()
    assert column(first, "state") == dict.fromkeys(HUB + DEVICES, "running")
    assert not any(column(first, "problem").values())
    release = first["target"]["release"]

    assert "out of date" not in run_degrade_gps(site, "run", *settings).stderr
    again = site.fab("deploy", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert again.stdout.count("unchanged") == 8
    assert "paramiko" in again.stderr and "numpy" not in again.stderr  # which would take a sixth of its time
    after = site.status()
    assert column(after, "pid") == column(first, "pid")
    assert after["target"]["rates"]["ImuReading"] == pytest.approx(100, rel=0.3)
    assert 6.6 < after["target"]["voltage"] < 8.5
    assert abs(after["target"]["clock_offset"]) < 0.005

    with site.edited("print('the second release')"):
        deployed = site.fab("deploy").stdout
    assert deployed.count("started") == 8
    assert release not in deployed
    assert "| the second release" in (site.fab("logs", "--only", "rsu1").stdout)

    site.fab("rollback")
    back = site.status()
    assert set(column(back, "release").values()) == {release}
    site.fab("stop")
    assert not any(site.service(name).running() for name in back)
    for pid in filter(None, column(back, "pid").values()):
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_four_devices_on_loopback_in_a_folder_with_an_awkward_name(tmp_path, sshd, root):
    with Site(tmp_path).place(dict.fromkeys(DEVICES, sshd), root) as site:
        live_through(site, *SHORT)
        secrets = [key.read_text() for key in (site.lab.state / "keys").iterdir()]
    assert [path.name for path in sshd.home.iterdir()] == [root.name]
    keys = [*root.glob("configurations/*/secret.key"), *tmp_path.glob(".testbed/**/*.key")]
    assert len(keys) >= 4 + 4 + 9
    assert {key.stat().st_mode & 0o777 for key in keys} == {0o600}
    public = [*root.glob("agents/*/*"), *tmp_path.glob("run/*"), *tmp_path.glob(".testbed/*/*/agents/*/*")]
    assert not any(secret.encode() in file.read_bytes() for file in public for secret in secrets)


def test_four_devices_in_namespaces_with_no_route_to_an_index(tmp_path, root):
    with namespace_lab(tmp_path) as (site, network):
        for host in (network.hub, *network.hosts.values()):
            (route,) = host.run("ip", "route").stdout.splitlines()
            assert route.startswith("10.77.0.0/24 ")
        for name in DEVICES[1:] if (root / "venvs").exists() else ():  # the target always builds its own
            shutil.copytree(root / "venvs", site.roots[name] / "venvs", symlinks=True, copy_function=os.link)
        live_through(site, *SHORT)
    python = "python{}.{}".format(*sys.version_info)
    installed = site.roots["target"].glob(f"venvs/*/lib/{python}/site-packages/*.dist-info")
    names = {info.name.partition("-")[0] for info in installed}
    names -= {"cffi", "pycparser", "typing_extensions"}  # which cryptography brings
    assert names == {"cryptography", "msgspec", "numpy", "pyserial", "pyzmq", "supervisor"}


@pytest.mark.long
def test_the_whole_scenario_and_then_a_run_on_agents_that_are_out_of_date(tmp_path, sshd, root):
    with Site(tmp_path).place(dict.fromkeys(DEVICES, sshd), root) as site:
        site.fab("deploy")
        run_degrade_gps(site, "whole")
        with site.edited("pass"):
            assert "target is out of date in its release" in run_degrade_gps(site, "stale", *SHORT).stderr


@pytest.mark.long
def test_a_firewall_on_the_hub_is_named_by_doctor_and_by_deploy(tmp_path):
    with namespace_lab(tmp_path, ["target"]) as (site, network):
        port = site.inventory["hub"]["port"]
        rule = f"type filter hook input priority 0; iifname lab tcp dport {port} drop;"
        network.hub.run(program("nft", "nftables"), f"table ip wall {{ chain in {{ {rule} }}; }}")
        finding = f"10.77.0.2 cannot reach the hub at 10.77.0.1:{port}"
        assert finding in site.fab("doctor", status=1).stdout
        assert finding in site.fab("deploy", status=1).stderr
        assert not any(site.service(name).running() for name in (*HUB, "target"))
