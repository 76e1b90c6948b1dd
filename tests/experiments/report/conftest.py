import pytest

from experiments.report import write_report
from tests.browser import chromium
from tests.experiments.report.made import virtual_run

TIMELINE = (
    "[{at: 0, phase: healthy}, {at: 1, phase: degraded, position: {noise: 0.11}},"
    " {at: 2, phase: assisted, service: request}]"
)


@pytest.fixture(scope="session")
def reported(tmp_path_factory):
    """A short run in the virtual lab, with its report and exports: the folder and the summary."""
    folder = virtual_run(tmp_path_factory.mktemp("run"), ["duration=6", f"timeline={TIMELINE}"])
    return folder, write_report(folder, export=True)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started
