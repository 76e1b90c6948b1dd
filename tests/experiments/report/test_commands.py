import json
import runpy
import subprocess
import sys

import pytest
from pytest import approx

from experiments.report.paper import selection_times
from testbed.recording.record_kinds import Ended
from tests.experiments.report.made import Html, circling, plan, write


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a module as `python -m` does, but without loading matplotlib each time."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, module="experiments.report"):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            runpy.run_module(module, run_name="__main__")
        return ending.value.code, *capsys.readouterr()

    return command


def test_a_report_is_written_afresh_from_the_recording_alone(run, tmp_path):
    folder = write(tmp_path / "a", circling(plan()), plan())
    (folder / "manifest.json").unlink()
    (folder / "summary.json").write_text("stale")
    status, out, err = run("a")
    assert (status, err) == (0, "")
    assert out.startswith("On the virtual backend") and out.endswith("Report: a/report.html\n")
    assert json.loads((folder / "summary.json").read_text())["service"]["rmse"]["position"] == approx(0.05)


def test_a_bag_is_written_beside_the_report_and_nothing_else_loads_rosbags(run, tmp_path):
    write(tmp_path / "a", circling(plan()), plan())
    status, out, _ = run("a", "--ros-bag", "bag")
    assert status == 0 and "Bag: bag" in out and (tmp_path / "a/report.html").exists()
    assert {file.name for file in (tmp_path / "bag").iterdir()} == {
        "bag.mcap",
        "metadata.yaml",
        "layout.json",
    }
    script = "import sys, experiments.report.run_report; sys.exit('rosbags' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_several_runs_give_one_comparison(run, tmp_path):
    for name in ("x", "y"):
        (tmp_path / name).mkdir()
    write(tmp_path / "x/run", circling(plan()), plan())
    write(tmp_path / "y/run", circling(plan(), error=0.3, payments={}), plan())
    write(tmp_path / "never", [], plan(), Ended("aborted", "no answer"), started=False)
    status, out, _ = run("x/run", "y/run", "never")
    assert status == 0 and out.endswith("Report: comparison/comparison.html\n")
    assert Html(tmp_path / "comparison/comparison.html").by_id["verdict"] == (
        "Of 3 runs on the virtual backend, x/run is the most accurate (RMSE 0.050 m) and y/run the cheapest "
        "(0.00 a step); the certified bound did not hold in y/run; aborted: never."
    )


def test_other_people_s_trajectories_give_evo_s_errors(run, data):
    folder = data / "trajectories"
    for evo in json.loads((folder / "evo_ape.json").read_text())["results"]:
        files = "--truth", folder / evo["reference"], "--estimate", folder / evo["estimate"]
        status, out, _ = run(*files, "--align", evo["align"], "--json")
        assert status == 0
        assert json.loads(out) == approx(
            {key: evo[key] for key in ("pairs", "rmse", "mean", "max")}, rel=0.03
        )


def test_the_body_and_up_axis_apply_to_a_motive_export(run, tmp_path):
    (tmp_path / "take.csv").write_text(
        "Format Version,1.23,Take Name,t,Length Units,Meters\n\n"
        ",Type,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body\n"
        ",Name,a,a,a,b,b,b\n,ID,1,1,1,2,2,2\n,,Position,Position,Position,Position,Position,Position\n"
        "Frame,Time (Seconds),X,Y,Z,X,Y,Z\n0,0.0,9,9,9,1,0,-2\n1,0.1,9,9,9,1,0,-2\n"
    )
    (tmp_path / "ours.csv").write_text("t,x,y\n0.05,1,2\n")
    files = "--truth", "take.csv", "--estimate", "ours.csv", "--body", "b"
    assert "rmse  0.000000 m" in run(*files)[1]
    assert json.loads(run(*files, "--up-axis", "z", "--json")[1])["rmse"] == approx(8**0.5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "name a run's folder"),
        ("nowhere", "nowhere: there is no such recording"),
        ("early.csv", "is not a recording"),
        ("--truth early.csv", "give --estimate too"),
        ("a --align se3", "go with --truth"),
        ("a --truth-topic /odom", "go with --truth"),
        ("a b --ros-bag bag", "one run's bag"),
        ("--truth early.csv --truth-topic /odom --estimate early.csv", "is no bag"),
        ("a b --json", "name one run"),
        ("a --truth early.csv --estimate late.csv", "give no run"),
        ("--truth early.csv --estimate early.csv --align sim3", "none or se3"),
        (
            "--truth early.csv --estimate late.csv",
            "0.000 to 1.000 s and the estimate late.csv runs from 8.000",
        ),
    ],
)
def test_a_mistake_gets_one_message(run, tmp_path, arguments, words):
    (tmp_path / "early.csv").write_text("t,x,y\n0,0,0\n1,1,1\n")
    (tmp_path / "late.csv").write_text("t,x,y\n8,0,0\n9,1,1\n")
    status, out, err = run(*arguments.split())
    assert (status, out) == (2, "") and words in err


@pytest.mark.slow
def test_one_command_draws_the_paper_s_figures_on_the_same_noise(run, tmp_path):
    status, out, _ = run("--out", "figures", module="experiments.paper_figures")
    folder = tmp_path / "figures"
    assert status == 0
    paper, exact, certified = (
        json.loads((folder / name / "summary.json").read_text())["service"]
        for name in ("paper", "exact", "certified")
    )
    assert certified["level_met"] >= 0.99 > max(paper["level_met"], exact["level_met"])
    assert certified["cost_per_step"] <= paper["cost_per_step"]
    assert certified["onboard_rmse"]["position"] == approx(paper["onboard_rmse"]["position"], rel=0.02)
    assert f"{certified['cost_per_step']:.2f}" in out.splitlines()[3]
    assert len(selection_times(folder / "paper")) == 400
    assert all((folder / name).stat().st_size for name in ("figure2.pdf", "figure3.pdf", "table.tex"))
    assert "certified" in Html(folder / "figures.html").by_id["figure2"]
    assert run("--out", "figures", module="experiments.paper_figures")[0] == 2
