"""A program written against a release keeps working. `pin.py` wrote each release's folder from its code."""

import ast
import json
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from testbed.moved import MOVED
from tests.promises.pin import PACKAGES, flags, lockstep_summary, parameters
from tests.support import ROOT, assert_holds, command, help_of

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
REMOVED = {"smc.robust.jury"}  # internal modules, none of whose names was ever supported


def pinned(kind):
    return [json.loads((release / f"{kind}.json").read_text()) for release in RELEASES]


def cases(kind):
    return [pytest.param(key, value, id=key) for release in pinned(kind) for key, value in release.items()]


def broken_calls(then, now):
    """The ways in which a call that fitted the parameters `then` would not fit those of `now`."""
    name = lambda parameter: parameter.strip("*=")  # noqa: E731
    by_position = [[name(one) for one in each if not one.startswith("*")] for each in (then, now)]
    required = [{name(one) for one in each if not one.endswith("=")} for each in (then, now)]
    if by_position[1][: len(by_position[0])] != by_position[0]:
        yield f"its order was {by_position[0]}"
    yield from (f"{one} is gone" for one in set(map(name, then)) - set(map(name, now)))
    yield from (f"{one} is now required" for one in required[1] - required[0])


@pytest.mark.parametrize(("name", "then"), cases("names"))
def test_a_released_name_imports_and_takes_the_same_calls(name, then):
    value = pkgutil.resolve_name(name)
    assert then is None or not list(broken_calls(then, parameters(value)))


@pytest.mark.parametrize(
    ("now", "broken"),
    [("a b= c= *d= *e=", False), ("a b= d=", False), ("b= a *d=", True), ("a b *d=", True), ("a b=", True)],
)
def test_a_changed_signature_is_noticed(now, broken):
    assert bool(list(broken_calls(["a", "b=", "*d="], now.split()))) == broken


def test_every_released_module_imports_from_where_it_was():
    for name in {name for release in pinned("modules") for name in release} - REMOVED:
        module = import_module(name)
        if name in MOVED:
            now = vars(import_module(MOVED[name]))
            assert all(getattr(module, key) is now[key] for key in now if not key.startswith("_")), name


@pytest.mark.parametrize(
    "line",
    [
        "from calibration.lens import *; fit_lens",
        "import experiments.data; experiments.data.Run",
        "from experiments.planning import *; make_plan",
        "from testbed import estop; estop.engage",
        "from testbed.lab import lock, open_lab; lock.hold",
    ],
)
def test_an_old_path_works_as_a_programs_first_import(line):
    subprocess.run([sys.executable, "-c", line], check=True)


def test_the_projects_own_code_uses_no_old_path():
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in MOVED:  # only a folder's files may follow
                folder = ROOT.joinpath(*node.module.split("."))
                assert all((folder / f"{one.name}.py").exists() for one in node.names), file


@pytest.mark.parametrize(("name", "then"), cases("flags"))
def test_a_released_command_takes_all_its_flags(name, then):
    now = flags(help_of(name)[0])
    assert then and {flag: now.get(flag) for flag in then} == then


@pytest.mark.parametrize(("name", "code"), cases("examples"))
def test_a_released_example_runs(tmp_path, name, code):
    (tmp_path / "example.py").write_text(code)
    done = command("example", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("run", "then"), cases("summaries"))
def test_a_seed_gives_the_released_figures(tmp_path, run, then):
    assert_holds(lockstep_summary(run, tmp_path / "run"), then)
