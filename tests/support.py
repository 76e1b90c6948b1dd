"""Helpers that tests of several packages share."""

import os
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def command(module, *arguments, cwd=None, timeout=240, env=None):
    """Run `python -m module` as a user would."""
    return subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


@cache
def help_of(name):
    """A command's help, and the modules that it imported to give it."""
    done = command(*name.split(), "--help", cwd=ROOT, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0, done.stderr
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def assert_holds(whole, part):
    """Every value of the stored file is still there; keys may have been added since."""
    if isinstance(part, dict):
        for key, value in part.items():
            assert_holds(whole[str(key)], value)
    elif isinstance(part, list):
        for now, then in zip(whole, part, strict=True):
            assert_holds(now, then)
    else:
        assert whole == (pytest.approx(part) if isinstance(part, float) else part)


def program(name, package):
    """The path of a system program, or a skip that names its Debian package."""
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if found is None:
        pytest.skip(f"{name} is missing: apt-get install {package}")
    return found


def need_root(reason):
    if os.geteuid() != 0:
        pytest.skip(f"needs root to {reason}")


def wait_for(condition, what, timeout=30):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result
