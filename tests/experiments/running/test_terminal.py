from experiments.running.terminal import Display
from tests.labs import Rig
from tests.plugin_labs import PluginLab


def test_a_log_gives_the_time_at_which_a_phase_began(tmp_path, capsys):
    timeline = "timeline: [{at: 0.2, phase: timed}, {when: {inside: {y: [-0.9, -0.3]}}, phase: fired}]"
    plan = PluginLab(tmp_path).plan(timeline)
    rig, display = Rig(plan), Display(plan)
    for until in (0.1, 0.4, 1.9):
        display.progress(rig.run(until).director, rig.now)
    (fired,) = rig.director.reactions.phases
    assert 0.4 < fired.at < 1.5
    assert capsys.readouterr().err.splitlines() == [
        "  0.0 s  running",
        "  0.2 s  phase timed",
        f"{fired.at:5.1f} s  phase fired",
    ]
