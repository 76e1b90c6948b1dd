"""The README's commands and the manual's examples, run as they are written."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from tests.support import ROOT, command, help_of

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
COMMANDS = [
    *(f"testbed {verb}" for verb in ("init", "check", "estop")),
    *(
        f"experiments.{name}"
        for name in ("run", "report", "replay", "sweep", "logs", "mrclam", "paper_figures")
    ),
    *(f"calibration.{name}" for name in ("board", "car", "intrinsics", "extrinsics", "mount", "noise")),
    *(f"calibration.detector {verb}" for verb in ("collect", "train")),
    "devices.probe",
]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.realtime
def test_the_readme(tmp_path):
    first, then = blocks("README.md", "sh")
    assert [line.split("#")[0].strip() for line in first.splitlines()] == ["make demo", "make test"]
    activate, commands = then.split("\n", 1)
    assert activate.startswith(". .venv/bin/activate")
    try:
        printed = shell(f"testbed init\n{commands}", tmp_path)
    finally:
        shell("fab stop", tmp_path)
    assert printed.count("report.html") == 3 and "comparison.html" in printed
    assert (tmp_path / "calibrations/rsu1-pose.yaml").exists()


@pytest.mark.parametrize(
    ("page", "index"), [(page, index) for page in PAGES for index in range(len(blocks(page, "python")))]
)
def test_a_python_example(tmp_path, page, index):
    (tmp_path / "example.py").write_text(blocks(page, "python")[index])
    done = command("example", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_writing_a_scenario_and_comparing_two_runs(tmp_path):
    (tmp_path / "tunnel.yaml").write_text(blocks("experiments.md", "yaml")[0])
    assert "tunnel" in shell(blocks("experiments.md", "sh")[0], tmp_path)
    assert (tmp_path / "comparison/comparison.html").exists()


@pytest.mark.parametrize("package", ["smc", "experiments", "testbed", "devices.uart"])
def test_the_promised_names_are_those_in_all(package):
    (row,) = re.findall(rf"^\| `{package}` \| ([^|]*) \|$", PAGES["architecture.md"].read_text(), re.M)
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(import_module(package).__all__)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_loads_nothing_heavy(name):
    text, imported = help_of(name)
    assert "example" in text.lower()
    assert not imported & {"scipy", "matplotlib", "cv2", "fabric", "torch", "pyrealsense2", "distributed"}


@pytest.mark.parametrize("page", PAGES)
def test_every_flag_in_a_page_exists(page):
    text = PAGES[page].read_text().replace("\\\n", " ")
    for name in COMMANDS:
        for line in re.findall(rf"(?:-m |^|`){re.escape(name)} ([^\n`#|]*)", text, re.M):
            for flag in re.findall(r"(?<!\S)--[a-z-]+", line):
                assert re.search(rf"{flag}\b(?!-)", help_of(name)[0]), f"{name} has no {flag}"


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        linked = PAGES[page].parent / file if file else PAGES[page]
        assert linked.is_file(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
    assert page == "README.md" or f"docs/{page}" in PAGES["README.md"].read_text()
