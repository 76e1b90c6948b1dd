"""Labs that tests and the benchmark deploy as a user would, each from its own copy of the code."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
from ruamel.yaml import YAML

from testbed.cli import say
from testbed.deploy.needs import Facts, device_needs
from testbed.deploy.steward.facts import describe
from testbed.deploy.steward.service import Service
from testbed.deploy.wheelhouse import Wheelhouse
from testbed.lab.opening import TEMPLATE, open_lab
from testbed.lab.process_table import free_port
from tests.namespaces import LOOPBACK, Network, Sshd
from tests.support import ROOT

DEVICES = ("target", "rsu1", "vehicle1", "vehicle2")
PACKAGES = ("smc", "testbed", "devices", "experiments")
HUB = ("broker", "center", "mocap", "world")
PYTHON = os.path.realpath(sys.executable)  # outside our venv, so it has none of our packages


class Site(contextlib.ExitStack):
    """A lab's folder with the shipped inventory. Leaving it stops all that was deployed from it."""

    def __init__(self, folder, hub=LOOPBACK):
        super().__init__()
        self.folder, self.hub = folder, hub
        self.take_code(ROOT)
        shutil.copy(TEMPLATE / "fabfile.py", folder)
        self.inventory = YAML(typ="safe").load(TEMPLATE / "inventory.yaml")
        self.inventory["hub"] = {"address": hub.address, "port": free_port()}
        self.inventory["optitrack"]["host"] = hub.address
        self.roots = {}
        self.save()

    def take_code(self, source):
        for package in PACKAGES:
            shutil.rmtree(self.folder / package, ignore_errors=True)
            shutil.copytree(source / package, self.folder / package)

    def place(self, servers, root=None):
        """Make it a bench of these devices, each on its server."""
        self.inventory["backend"] = "bench"
        self.inventory["devices"] = {name: self.inventory["devices"][name] for name in servers}
        for name, sshd in servers.items():
            self.roots[name] = root or sshd.home / "smc-testbed"
            ssh = sshd.login | {"python": PYTHON} | ({"root": str(root)} if root else {})
            self.inventory["devices"][name] |= {"host": sshd.host.address, "ssh": ssh}
        self.save()
        return self

    def save(self):
        (self.folder / "inventory.yaml").write_text(json.dumps(self.inventory, indent=1))

    @contextlib.contextmanager
    def changed(self, section, **values):
        """For a while, give a section of `inventory` other values."""
        before = dict(section)
        section.update(values)
        self.save()
        try:
            yield
        finally:
            section.clear()
            section.update(before)
            self.save()

    @contextlib.contextmanager
    def edited(self, code):
        """For a while, have agents run `code` first."""
        file = self.folder / "devices" / "agents" / "__main__.py"
        before = file.read_text()
        file.write_text(f"import sys, time\n{code}\n{before}")
        try:
            yield
        finally:
            file.write_text(before)

    @property
    def lab(self):
        return open_lab(self.folder / "inventory.yaml")

    def spawn(self, module, *arguments, env=(), **options):
        """Start `python -m module` on the hub. `env` adds to the environment."""
        env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **dict(env)}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = self.hub.command(sys.executable, "-m", module, *arguments)
        return subprocess.Popen(command, cwd=self.folder, env=env, text=True, **pipes | options)

    def python(self, module, *arguments, status=0, **options):
        """Run it to its end, which must be this exit status."""
        with self.spawn(module, *arguments, **options) as process:
            out, errors = process.communicate()
        assert process.returncode == status, f"{arguments} gave {process.returncode}:\n{out}\n{errors}"
        assert "\nTraceback" not in f"\n{errors}", errors
        return subprocess.CompletedProcess(arguments, status, out, errors)

    def fab(self, *arguments, **options):
        return self.python("fabric", *arguments, **options)

    def status(self, *arguments, **options):
        return json.loads(self.fab("status", "--json", *arguments, **options).stdout)

    def service(self, name):
        return Service(self.roots.get(name, self.lab.state / "installed"), name)

    def fill_wheelhouses(self):
        """Download now what a hub without a route could not."""
        facts, lab = msgspec.convert(describe(self.folder, []), Facts), self.lab
        for name in lab.inventory.devices:
            Wheelhouse(device_needs(lab, name, facts), facts).wheels(say)

    def __exit__(self, *details):
        for root in {*self.roots.values(), *self.folder.glob(".testbed/*/installed")}:
            for folder in Path(root).glob("agents/*"):
                Service(root, folder.name).stop()
        return super().__exit__(*details)


@contextlib.contextmanager
def namespace_lab(folder, devices=DEVICES):
    """A bench, ready for `fab deploy`, with the hub and each device in a namespace: the site and network."""
    with Network(devices) as network, Site(folder / "lab", network.hub) as site:
        hosts = network.hosts.items()
        site.place({name: site.enter_context(Sshd(folder / name, host)) for name, host in hosts})
        site.fill_wheelhouses()
        yield site, network


def started(done):
    return [line.split()[0] for line in done.stdout.splitlines() if line.endswith("started")]


def column(status, key):
    return {name: row[key] for name, row in status.items()}
