"""What reading and replaying a recording may run."""

import random
import shutil

import numpy as np
import pytest

from experiments.analysis.plugin_values import plugin_series
from experiments.replay.changes import read_changes
from experiments.replay.host import record_replay
from experiments.storage.recorded_run import Run
from testbed.errors import InputError
from testbed.lab.opening import TEMPLATE
from testbed.recording.record_kinds import Estimate, Notice
from tests.plugin_labs import PluginLab
from tests.support import command

SELECTOR = "selector: {name: examples/fair_share.py:FairShare, options: {memory: 0.2}}"
TELLTALE = """
import os
from smc.models import Bicycle
open(os.environ["TELLTALE"], "a").close()
def selector(problem): return []
def model(wheelbase): return Bicycle(wheelbase)
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return PluginLab(tmp_path).with_examples()


def replay(run, **flags):
    return Run(record_replay(run, read_changes(run.manifest, run=run.folder, **flags)))


def test_the_labs_own_plug_ins_replay_exactly_with_their_values(lab):
    run = lab.run(SELECTOR, "estimator: examples/ukf.py:Ukf", "level: 3")
    again = replay(run)
    assert again.messages(Estimate) == run.messages(Estimate) and again.plan == run.plan
    ours, theirs = (
        {name: rows.tolist() for name, rows in plugin_series(one).items()} for one in (run, again)
    )
    assert ours == theirs and len(ours) == 3
    other = replay(run, selector="all", estimator="paper")
    assert not other.plan.plugins and not plugin_series(other)


def test_the_global_generators_follow_the_seed_and_the_callers_are_left_alone(lab):
    code = """
        import random, numpy as np
        def pick(problem):
            return [i for i in range(len(problem.names)) if np.random.randn() + random.random() > 0.5]
        class Steer:
            def __init__(self, device): pass
            def steer(self, state, course): return 0.16 + (np.random.rand() + random.random()) / 100
    """
    lab.write("luck.py", code)
    lines, bought = ("selector: luck.py:pick", "controller: luck.py:Steer", "duration: 0.5"), []
    for own, seed in enumerate((0, 0, 1)):
        np.random.seed(own), random.seed(own), np.random.randn()
        run = lab.run(*lines, f"seed: {seed}")
        bought.append([one.payments for one in run.messages(Estimate)])
        assert np.random.randn(3).tolist() == np.random.RandomState(own).randn(4)[1:].tolist()
        assert random.random() == random.Random(own).random()
    assert bought[0] == bought[1] != bought[2]
    again = replay(run)
    assert again.messages(Estimate) == run.messages(Estimate) and not again.messages(Notice)


def test_a_generator_with_no_seed_and_a_replay_that_departs_are_warned_of(lab, capsys):
    code = (
        "import random\ndef f(p): return [i for i in range(len(p.names)) if random.Random().random() > 0.5]"
    )
    run = lab.write("loose.py", code).run("selector: loose.py:f", "duration: 0.6")
    assert "no seed at loose.py:2" in capsys.readouterr().err
    (notice,) = replay(run).messages(Notice)
    assert "target's replay departs from the recording" in notice.text
    assert not replay(run, prices=["north=3"]).messages(Notice)


def test_a_file_that_has_changed_runs_only_if_the_user_names_it(lab, capsys):
    run = lab.run(SELECTOR)
    lab.write("examples/fair_share.py", "def FairShare(problem, memory): return []")
    with pytest.raises(InputError, match=r"has changed since.*--selector examples/fair_share.py:FairShare"):
        replay(run)
    named = replay(run, selector="examples/fair_share.py:FairShare")
    assert "uses today's" in capsys.readouterr().err and named.plan.use("selector").options == {"memory": 0.2}
    assert not any(one.payments for one in named.messages(Estimate))


@pytest.mark.slow
def test_nothing_that_reads_a_recording_runs_what_it_names(lab, tmp_path_factory, monkeypatch):
    lab.write("told.py", TELLTALE).install("[smc_testbed.models]\ninstalled = told:model")
    monkeypatch.syspath_prepend(lab.folder)
    monkeypatch.setenv("PYTHONPATH", str(lab.folder), prepend=":")
    monkeypatch.setenv("TELLTALE", str(ran := lab.folder / "ran"))
    noise = "noise_file: noise.yaml"  # with which a report runs a filter of its own
    shutil.copy(TEMPLATE / "noise.yaml", lab.folder)
    runs = [
        lab.run(noise, "selector: told.py:selector", f"model: {m}") for m in ("told.py:model", "installed")
    ]
    assert runs[0].plan.fitted_process
    ran.unlink()
    first, second = (run.folder for run in runs)
    for words in ([first, "--ros-bag", "bag"], [first, second]):
        done = command("experiments.report", *words, cwd=lab.folder)
        assert done.returncode == 0, done.stderr
    shutil.copy(lab.folder / "told.py", first)
    for folder, why in (
        (tmp_path_factory.mktemp("elsewhere"), "not in this lab"),
        (first, "came with the recording"),
    ):
        monkeypatch.chdir(folder)
        with pytest.raises(InputError, match=why):
            replay(runs[0])
    assert not ran.exists()
