import csv
import json
import os
import signal
from contextlib import ExitStack

import pytest
from distributed import Client

from experiments.analysis.summary import summarize
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import record_run
from experiments.storage.recorded_run import Run
from experiments.sweep import cluster
from experiments.sweep.grid import plan_grid
from experiments.sweep.sweeping import sweep
from testbed.errors import InputError, LabError
from testbed.lab.lock import hold
from testbed.lab.opening import open_lab
from testbed.lab.process_table import free_port, lab_processes, publish_access
from tests.browser import chromium, visit
from tests.experiments.small_lab import AWKWARD, await_line, started, write_lab
from tests.support import command, wait_for

VARIATIONS = ["selector=certified,plugged", f"timeline.0.phase='{AWKWARD}',plain"]
ARGUMENTS = ["short.yaml", "--vary", VARIATIONS[0], "--vary", VARIATIONS[1], "--seeds", 2]
PLUG_IN = """
import os, pathlib, signal
from smc.selection import find_selector

def plugged(problem):
    fuse = pathlib.Path(__file__).with_name("fuse")
    try:
        fuse.unlink()
    except FileNotFoundError:
        return find_selector("all")(problem)
    deadly(problem)

def deadly(problem):
    os.kill(os.getpid(), signal.SIGKILL)

def broken(problem):
    raise RuntimeError("a bug in the plug-in")
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A lab with three more selectors. `plugged` kills its worker once for each `fuse` that is put there."""
    folder = tmp_path_factory.mktemp("lab")
    write_lab(folder, camera=AWKWARD)
    (folder / "sweep_plug_in.py").write_text(PLUG_IN)
    (metadata := folder / "sweep_plug_in-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: sweep_plug_in\nVersion: 1\n")
    points = "".join(f"{name} = sweep_plug_in:{name}\n" for name in ("plugged", "deadly", "broken"))
    (metadata / "entry_points.txt").write_text(f"[smc_testbed.selectors]\n{points}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield open_lab()


@pytest.fixture(scope="module")
def calm(lab):
    """The sweep that the others must equal."""
    return run_sweep(lab, "calm", VARIATIONS, seeds=2)


def run_sweep(lab, name, variations, seeds=1, scheduler=None):
    sweep(lab, plan_grid(lab, "short.yaml", variations, (), seeds), lab.folder / name, scheduler, None)
    return lab.folder / name


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_each_row_is_the_run_that_its_values_give(lab, calm, tmp_path):
    results = rows(calm / "results.csv")
    assert [(row["selector"], row["seed"], row["status"]) for row in results] == [
        (selector, seed, "completed") for selector in ("certified", "plugged") for seed in "0101"
    ]
    source = read_scenario("short.yaml", ["selector=plugged", "timeline.0.phase=plain", "seed=1"])
    alone = summarize(Run(record_run(lab, make_plan(lab, source), tmp_path, fast=True)[0]))
    assert summarize(Run(calm / results[-1]["folder"])) == alone
    errors = [float(row["service.rmse.position"]) for row in results[-2:]]
    assert errors[0] != errors[1] == alone["service"]["rmse"]["position"]
    mean = rows(calm / "means.csv")[-1]
    assert float(mean["service.rmse.position"]) == pytest.approx(sum(errors) / 2)
    assert float(mean["service.rmse.position.ci95"]) == pytest.approx(
        12.7062 * abs(errors[0] - errors[1]) / 2
    )
    gains = [
        error - float(row["service.rmse.position"]) for error, row in zip(errors, results[2:4], strict=True)
    ]
    paired = rows(calm / "differences.csv")[1]
    assert (paired["variant"], paired["with"]) == ("selector=plugged", "timeline.0.phase=plain")
    assert float(paired["service.rmse.position"]) == pytest.approx(sum(gains) / 2)
    assert "Against" in (calm / "differences.tex").read_text()


def test_the_report_loads_and_names_stay_text(calm):
    with chromium() as browser:
        seen = visit(browser, (calm / "report.html").as_uri())
        assert f"Phase {AWKWARD}" in seen.page.inner_text("body")
        assert AWKWARD[:20] in seen.page.text_content("svg") and "±" in seen.page.inner_text("table")
        assert (seen.page.locator("img").count(), seen.errors, len(seen.requests)) == (0, [], 1)
    for name in ("results.csv", "means.csv"):
        assert not [
            cell for row in rows(calm / name) for cell in (*row, *row.values()) if cell.startswith("=")
        ]
    assert r"\$\_\textasciicircum{}\&\%" in (calm / "means.tex").read_text()
    assert (calm / "cost_accuracy.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_an_interruption_and_a_killed_worker_lose_nothing(lab, calm):
    with started("experiments.sweep", *ARGUMENTS, "--workers", 1, "--out", "rough", cwd=lab.folder) as first:
        await_line(first, "1/8")
        first.send_signal(signal.SIGINT)
        assert "--out rough" in await_line(first, "interrupted by Ctrl-C") and first.wait() == 1
    kept = {file: file.stat().st_mtime_ns for file in lab.folder.glob("rough/runs/*/summary.json")}
    assert 1 <= len(kept) < 7
    (lab.folder / "fuse").touch()
    resumed = command("experiments.sweep", *ARGUMENTS, "--out", "rough")
    assert resumed.returncode == 0 and "is run again" in resumed.stderr, resumed.stderr
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    assert rows(lab.folder / "rough" / "results.csv") == rows(calm / "results.csv")


@pytest.mark.slow
def test_dask_gives_the_same_numbers_though_a_worker_is_killed(lab, calm, tmp_path):
    port, quiet = free_port(), ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        stack.enter_context(started("distributed.cli.dask_scheduler", "--port", port, *quiet, cwd=tmp_path))
        one = [
            "distributed.cli.dask_worker",
            address,
            "--nthreads",
            1,
            "--no-nanny",
            "--local-directory",
            ".",
        ]
        workers = [stack.enter_context(started(*one, *quiet, cwd=tmp_path)) for _ in range(2)]
        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        (lab.folder / "fuse").touch()
        folder = run_sweep(lab, "dask", VARIATIONS, seeds=2, scheduler=address)
        assert {worker.poll() for worker in workers} == {None, -signal.SIGKILL}
    assert rows(folder / "results.csv") == rows(calm / "results.csv")


def test_a_missing_scheduler_is_an_error_in_words(lab, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.2)
    with pytest.raises(LabError, match="no Dask scheduler answers"):
        run_sweep(lab, "nobody", [], scheduler=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        run_sweep(lab, "nobody", [], scheduler="127.0.0.1:port")


def test_failed_and_aborted_runs_leave_the_rest(lab):
    with pytest.raises(LabError, match="2 of 3 runs did not complete"):
        run_sweep(lab, "failing", ["selector=all,broken,deadly"])
    results = rows(lab.folder / "failing" / "results.csv")
    assert [row["status"] for row in results] == ["completed", "aborted", "failed"]
    assert results[1]["reason"].endswith("at sweep_plug_in.py:17: RuntimeError: a bug in the plug-in")
    assert results[2]["reason"] == "its worker ended with status -9, 3 times"
    means = rows(lab.folder / "failing" / "means.csv")
    assert [bool(row["service.cost_per_step"]) for row in means] == [True, False, False]
    assert "a bug in the plug-in" in (lab.folder / "failing" / "report.html").read_text()


@pytest.mark.realtime
def test_on_the_bench_runs_go_one_by_one_under_the_lock_and_resume(tmp_path):
    write_lab(tmp_path, port=free_port())
    lab = open_lab(tmp_path / "inventory.yaml", "bench")
    arguments = ["short.yaml", "--backend", "bench", "--set", "duration=0.5", "--seeds", 2, "--out", "out"]
    with ExitStack() as stack:
        for process in lab_processes(lab, lab.state):
            configuration = process.link_into(tmp_path / process.name)
            stack.enter_context(started(process.module, configuration, "--tethered", cwd=tmp_path))
        publish_access(lab, lab.state)
        sweeping = stack.enter_context(started("experiments.sweep", *arguments, cwd=tmp_path))
        await_line(sweeping, "1/2")
        with pytest.raises(LabError, match="for a sweep into out"), hold(lab, "another"):
            pass
        wait_for((tmp_path / "out/runs/001-seed1/run.mcap").exists, "the second run")
        sweeping.send_signal(signal.SIGINT)
        assert await_line(sweeping, "001-seed1 was aborted: interrupted") and sweeping.wait() == 1
        assert (
            "the emergency stop is engaged" in command("experiments.sweep", *arguments, cwd=tmp_path).stderr
        )
        assert command("testbed", "estop", "--release", cwd=tmp_path).returncode == 0
        resumed = command("experiments.sweep", *arguments, cwd=tmp_path)
        assert resumed.returncode == 0 and "1 are done" in resumed.stderr, resumed.stderr
    assert len(list(tmp_path.glob("out/runs/001-seed1.interrupted.*/run.mcap"))) == 1
    summaries = [json.loads(file.read_text()) for file in sorted(tmp_path.glob("out/runs/*/summary.json"))]
    assert [(s["seed"], s["backend"], s["host"]) for s in summaries] == [
        (n, "bench", "real time") for n in (0, 1)
    ]
