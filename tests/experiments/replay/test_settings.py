import numpy as np
import pytest
from msgspec import to_builtins
from msgspec.structs import replace
from pytest import approx

from experiments.planning.scenario import Scenario
from experiments.replay.changes import read_changes
from experiments.replay.host import replayed
from smc.levels import alpha
from testbed.errors import InputError
from testbed.recording.record_kinds import Estimate, Fired, Notice
from testbed.schema.plugins import PluginUse
from tests.labs import shared_run
from tests.support import command

EVENTS = "timeline=[{at: 0, position: {noise: 0.11}}, {when: {bound_above: 0.08}, service: {level: 1}}]"
SELECTOR = "def pick(problem, count=0):\n    return list(range(len(problem.names)))[:count]\n"


@pytest.fixture(scope="module")
def run():
    return shared_run("degrade_gps", "duration=1", EVENTS)


def again(run, *settings, kind=Estimate, **flags):
    changes = read_changes(run.manifest, settings=settings, **flags)
    return [record for _, _, record in replayed(run, changes) if isinstance(record, kind)]


def test_a_setting_does_what_its_flag_does(run):
    flags = {"selector": "all", "estimator": "robust", "level": "3", "certificate": "tight"}
    assert (
        again(run, *(f"{key}={value}" for key, value in flags.items())) == again(run, **flags) != again(run)
    )


def test_setting_a_key_to_its_recorded_value_changes_nothing(run):
    assert again(run, "p=0.95", "noise.initial=0.05") == run.messages(Estimate)
    assert not again(run, "p=0.95", kind=Notice)


def test_p_and_the_levels(run):
    old, new = (
        again(run, selector="none")[-1],
        again(run, "p=0.99", "levels.1=[1, 2, 3, 4]", selector="none")[-1],
    )
    assert np.divide(new.certified, old.certified) == approx((alpha(0.99, 4) / alpha(0.95, 4)) ** 0.5)
    assert new.requested == [1, 2, 3, 4]


@pytest.mark.parametrize("estimator", ["paper", "robust"])
@pytest.mark.parametrize(("setting", "axis"), [("process=[1, 1, 1, 1]", 0), ("speed_variance=9", 3)])
def test_noise_reaches_both_estimators(run, estimator, setting, axis):
    old, new = (
        again(run, *typed, estimator=estimator, selector="none")[-1] for typed in ([], [f"noise.{setting}"])
    )
    assert new.certified[axis] > 1.2 * old.certified[axis]


@pytest.mark.parametrize("settings", [[], ["noise.process=[1, 1, 1, 1]"]])
def test_robust_does_not_claim_to_ignore_a_q_that_was_never_written_or_that_it_takes(run, capsys, settings):
    manifest = replace(run.manifest, scenario=to_builtins(Scenario()))  # as the command records it
    read_changes(manifest, estimator="robust", settings=settings)
    assert "ignores" not in capsys.readouterr().err


def test_a_plug_in_takes_options(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SELECTOR)
    for count in (0, 1):
        steps = again(run, f"selector.options.count={count}", selector="mine.py:pick")
        assert max(len(step.payments) for step in steps) == count
    assert again(run, "selector={name: 'mine.py:pick', options: {count: 1}}") == steps


def test_setting_an_option_does_not_run_a_file_that_only_the_recording_names(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "theirs.py").write_text("open('ran', 'w')\n" + SELECTOR)
    use = PluginUse("theirs.py:pick", sha256="0" * 64, file="theirs.py")
    manifest = replace(run.manifest, plan=replace(run.plan, selector=use.name, plugins={"selector": use}))
    with pytest.raises(InputError, match="name it yourself"):
        read_changes(manifest, settings=["selector.options.count=1"])
    assert not (tmp_path / "ran").exists()


def test_firings_stay_as_recorded_and_the_replay_says_so(run):
    (notice,), (fired,) = again(run, "level=3", kind=Notice), again(run, "level=3", kind=Fired)
    assert "fire as they did in the run" in notice.text
    assert (fired.at, fired.events[0].service.level) == (run.messages(Fired)[0].at, 3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("speed=2", "keeps the recorded drive"),
        ("noise.position=1", "keeps the recorded drive"),
        ("noise.proces=1", "did you mean `process`"),
        ("p=2", "out of range"),
        ("level=9", "there is no level 9"),
        ("levels={2: [1, 1, 1, 1]}", "the run asks for level 1"),
        ("p", "KEY=VALUE"),
        ("noise_file=noise.yaml", "only the robust estimator"),
    ],
)
def test_a_wrong_setting_is_explained(run, setting, message):
    with pytest.raises(InputError, match=message):
        read_changes(run.manifest, settings=[setting])


@pytest.mark.slow
def test_the_command(run, tmp_path):
    done = command("experiments.replay", run.folder, "--set", "p=0.99", "--out", tmp_path)
    assert done.returncode == 0 and '"p": 0.99' in (tmp_path / "summary.json").read_text(), done.stderr
