import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.stalls import Stalls
from tests.support import ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    config.pluginmanager.register(Stalls(), "stalls")


@pytest.fixture(scope="session", autouse=True)
def shared_runs(tmp_path_factory, worker_id):
    """Where `tests.labs.shared_run` keeps its runs, for all of this session's workers."""
    own = tmp_path_factory.getbasetemp()
    (folder := (own if worker_id == "master" else own.parent) / "shared-runs").mkdir(exist_ok=True)
    os.environ["TESTBED_SHARED_RUNS"] = str(folder)


@pytest.fixture(scope="session")
def data():
    """The folder of captures and data sets that other people made."""
    folder = Path(os.environ.get("TESTBED_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set TESTBED_DATA")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    return fail_if_skipped(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return fail_if_skipped(report)


def fail_if_skipped(report):
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"a skipped test is a failure under CI=true: {report.longrepr}"
    return report
