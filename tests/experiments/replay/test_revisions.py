"""Runs that an earlier revision of an estimator made."""

import shutil

import pytest

from tests.labs import shared_run
from tests.support import ROOT, command

pytestmark = pytest.mark.slow

FORMATS = ROOT / "tests/formats"
CHANGED = "the robust estimator has changed since"


@pytest.mark.parametrize(("run", "changed"), [("001-seed0", False), ("002-seed0", True), (None, False)])
def test_a_replay_says_when_its_estimator_has_changed(tmp_path, run, changed):
    folder = FORMATS / "sweep_v1/runs" / run if run else shared_run("urban_gps", "duration=1").folder
    done = command("experiments.replay", folder, "--certificate", "tight", "--out", tmp_path)
    assert done.returncode == 0 and (CHANGED in done.stderr) == changed, done.stderr
    assert "tight certificate" in (tmp_path / "report.html").read_text()


def test_so_does_a_resumed_sweep(tmp_path):
    lab, out = (shutil.copytree(FORMATS / name, tmp_path / name) for name in ("sweep_v1_lab", "sweep_v1"))
    done = command(
        "experiments.sweep", "short.yaml", "--vary", "estimator=paper,robust", "--out", out, cwd=lab
    )
    assert done.returncode == 0 and CHANGED in done.stderr, done.stderr
