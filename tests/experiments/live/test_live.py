import http.client
import os
import signal
import threading
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
import numpy as np
import pytest
from playwright.sync_api import expect

from experiments.analysis.steps import steps_of
from experiments.live.picture import News, Picture, Setup
from experiments.live.server import MAX_STREAMS, Server
from experiments.live.view import LiveView
from experiments.planning.fit_to_lab import make_plan
from experiments.planning.scenario import read_scenario
from experiments.running.carry_out import Watcher, record_run
from experiments.storage.recorded_run import Run
from testbed.bus.messages import Progress, Records, Truth
from testbed.bus.peer import Access
from testbed.lab import estop
from testbed.lab.opening import open_lab
from testbed.recording.record_kinds import Estimate
from tests.browser import chromium, visit
from tests.experiments.small_lab import AWKWARD, await_line, started, write_lab

PATIENCE = 20_000  # ms


@pytest.fixture(scope="module")
def browser():
    with chromium() as shared:
        yield shared


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    write_lab(folder)
    lab = open_lab(folder / "inventory.yaml")
    return Run(record_run(lab, make_plan(lab, read_scenario(folder / "short.yaml")), folder, fast=True)[0])


@pytest.fixture
def picture(run):
    return Picture(Setup(Access("", 0, "", ""), ["target"], run.plan, "virtual", str(run.folder)))


@pytest.fixture
def server(picture, tmp_path):
    with Server(picture, tmp_path) as serving:
        threading.Thread(target=serving.serve_forever, args=(0.01,)).start()
        yield serving
        serving.say_goodbye()
        serving.shutdown()


def ask(server, method, path, **headers):
    with closing(http.client.HTTPConnection(*server.server_address, timeout=10)) as connection:
        connection.request(method, path, headers={key.replace("_", "-"): v for key, v in headers.items()})
        return connection.getresponse()


@contextmanager
def live_run(folder, duration):
    """The runner, the page's address and the live view's process id."""
    arguments = ["short.yaml", "--live", "--set", f"duration={duration}", "--out", "out"]
    with started("experiments.run", *arguments, cwd=folder) as runner:
        url = await_line(runner, "Live view: ").split()[-1]
        children = Path(f"/proc/{runner.pid}/task/{runner.pid}/children").read_text().split()
        (view,) = [pid for pid in children if "experiments.live" in Path(f"/proc/{pid}/cmdline").read_text()]
        yield runner, url, int(view)


def test_the_picture_has_the_reports_errors_though_batches_repeat(run, picture):
    picture.hear(0.0, "target", Progress("this", None, run.start))
    for _, time, message in run.records:
        if isinstance(message, Truth):
            picture.hear(time, "mocap", message)
    estimates = run.messages(Estimate)
    for number, estimate in enumerate(estimates, 500):  # the first 500 records went before the view came
        items = [("Estimate", estimate.time, msgspec.json.encode(estimate))]
        for name in ("this", "this", "an older run"):
            picture.hear(0.0, "target", Records(name, name, number, 0, items))
    frame = picture.frame(0.0, 0)
    np.testing.assert_allclose(
        [row["error"] for row in frame["errors"]], steps_of(run).error[:, :2], atol=1e-9
    )
    assert frame["ledger"]["rsu1"] == sum(e.payments.get("rsu1", 0) for e in estimates) > 0
    assert frame["targets"]["target"]["certified"] == estimates[-1].certified[:2]
    assert frame["cameras"]["rsu1"]["pose"] == pytest.approx([1.7, 1.9, -1.75])
    assert len(picture.frame(0.0, len(estimates) - 2)["errors"]) == 2


def test_the_button_needs_the_token_and_the_page_its_own_host(server):
    assert server.server_address[0] == "127.0.0.1"
    assert ask(server, "GET", "/", Host="localhost:8000").status == 200
    assert ask(server, "GET", "/", Host="other.invalid").status == 403
    assert ask(server, "GET", "/picture.py").status == 404
    assert ask(server, "POST", "/stop").status == 403
    assert ask(server, "POST", "/stop", X_Token="wröng").status == 403
    assert ask(server, "POST", "/stop", X_Token=server.token, Host="other.invalid").status == 403
    assert estop.engaged(server.folder) is None
    assert ask(server, "POST", "/stop", X_Token=server.token).status == 502, "no bus runs here"
    assert "the live view" in estop.engaged(server.folder)


def test_open_pages_leave_a_connection_for_the_button(server):
    streams = [ask(server, "GET", "/frames") for _ in range(MAX_STREAMS + 1)]
    assert [stream.status for stream in streams] == [200] * MAX_STREAMS + [503]
    for stream in streams:
        stream.close()


@pytest.mark.slow
def test_the_page_says_when_it_cannot_be_trusted(browser, server):
    page = visit(browser, server.url.partition("#")[0]).page
    expect(page.locator("#banners")).to_contain_text("needs the token", timeout=PATIENCE)
    expect(page.locator("#stop")).to_be_disabled()
    with server.lock:
        expect(page.locator("#banners")).to_contain_text("connection is lost", timeout=PATIENCE)
    expect(page.locator("#stage")).to_have_text("Getting ready", timeout=PATIENCE)
    server.say_goodbye()
    expect(page.locator("#banners")).to_contain_text("The runner is gone", timeout=PATIENCE)
    page.close()


def test_the_page_warns_for_as_long_as_the_cars_wait(browser, server, tmp_path):
    write_lab(tmp_path, events=["{at: 1, mocap: {occluded: true}}", "{at: 1.5, mocap: restore}"])
    with (tmp_path / "inventory.yaml").open("a") as inventory:
        inventory.write("safety: {hold: 2}\n")
    lab, told = open_lab(tmp_path / "inventory.yaml"), []

    class Unpiped(LiveView):
        def _tell(self, message):
            told.append(msgspec.json.decode(msgspec.json.encode(message), type=News))

    plan = make_plan(lab, read_scenario(tmp_path / "short.yaml", ["duration=3"]))
    record_run(lab, plan, tmp_path / "out", fast=True, watcher=Unpiped(lab, Watcher()))
    began, ended = (news for news in told if news.hold)
    page = visit(browser, server.url).page
    with server.lock:
        server.picture.hear(0.0, "", began)
    expect(page.locator("#stage")).to_have_text("Holding", timeout=PATIENCE)
    for words in ("DRIVE ON BY THEMSELVES", "no ground truth for target"):
        expect(page.locator("#banners")).to_contain_text(words, timeout=PATIENCE)
    with server.lock:
        server.picture.hear(0.0, "", ended)
    expect(page.locator("#banners")).to_be_empty(timeout=PATIENCE)
    page.close()


@pytest.mark.realtime
def test_the_page_shows_the_run_and_its_button_stops_the_car(browser, tmp_path):
    write_lab(tmp_path, camera=AWKWARD, phase=AWKWARD)
    with live_run(tmp_path, 60) as (runner, url, view):
        seen = visit(browser, url)
        page = seen.page
        page.wait_for_function("() => document.getElementById('progress').value > 1 / 60")
        for drawn in ("#map .car.target", "#map .cone.bought", "#map .certified", "#charts .error", "td.ok"):
            expect(page.locator(drawn).first).to_be_visible(timeout=PATIENCE)
        for place in ("#stage", "#map", "#charts", "#agents"):
            expect(page.locator(place)).to_contain_text(AWKWARD)
        page.click("#stop")
        expect(page.locator("#banners")).to_contain_text("testbed estop --release", timeout=PATIENCE)
        assert runner.wait(60) == 1
        expect(page.locator("#stage")).to_have_text("Aborted")
        expect(page.locator("#stop")).to_be_disabled()
    assert not Path(f"/proc/{view}").exists()
    assert seen.errors == [] and page.locator("img").count() == 0
    assert {urlsplit(address).netloc for address in seen.requests} == {urlsplit(url).netloc}
    run = Run(tmp_path / "out")
    assert "the live view" in run.ended.reason and estop.engaged(tmp_path)
    last = run.tracks["target"][-1, 0]
    speeds = run.truth("target", np.arange(run.start, last - 0.03, 0.01))[:, 3]
    assert np.nanmax(speeds) > 0.3 and abs(speeds[-1]) < 0.1
    page.close()


@pytest.mark.realtime
def test_a_frozen_view_does_not_hold_up_the_run(tmp_path):
    write_lab(tmp_path)
    with live_run(tmp_path, 1) as (runner, _, view):
        os.kill(view, signal.SIGSTOP)
        assert runner.wait(60) == 0, runner.stderr.read()
    assert len(Run(tmp_path / "out").messages(Estimate)) == 20
    assert not Path(f"/proc/{view}").exists()
