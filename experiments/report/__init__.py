"""Turn recordings into results: `summary.json`, a self-contained page, and exports for a paper.

`style`, `page` and `escape` are the frame that every report in the project shares.
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from experiments.analysis.summary import Summary

__all__ = ["write_report"]


def write_report(folder: Path, out: Path | None = None, *, export: bool = False) -> "Summary":
    """Write a run's `summary.json` and `report.html` afresh from its recording, however the run ended.

    They go into `out`, by default the run's folder. `export` adds figures, tables and series under `export/`.
    If the recording has lost records since the summary there was written, they go into its `recovered/`.
    """
    from experiments.report.run_report import write_run_report
    from experiments.report.subject import Subject

    subject = Subject(folder)
    write_run_report(subject, out, export)
    return subject.summary
