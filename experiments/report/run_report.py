"""One run's report."""

from pathlib import Path

from experiments.data import Run
from experiments.folder import REPORT, SUMMARY, write_json
from experiments.metrics import Summary, summarize
from experiments.report.page import Page
from experiments.report.verdict import verdict


def write_run_report(folder: Path, out: Path | None, export: bool) -> Summary:
    """See `experiments.report.write_report`."""
    run = Run(folder)
    summary, out = summarize(run), out or run.folder
    sentence, tone = verdict(summary)
    Page(summary["experiment"], sentence, [], tone, warnings=summary["warnings"]).write(out / REPORT)
    write_json(out / SUMMARY, summary)
    return summary
