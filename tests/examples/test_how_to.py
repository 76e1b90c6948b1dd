"""The how-to page, followed from an empty folder as it is written."""

import csv
import re

import pytest

from tests.support import ROOT
from tests.test_manual import shell

PAGE = (ROOT / "docs/your-own-estimator.md").read_text()


@pytest.mark.slow
def test_it_leads_to_a_paired_comparison(tmp_path):
    install, *steps = re.findall(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", PAGE, re.M | re.S)
    assert "pip install" in install[2]
    folder, printed = tmp_path, ""
    for name, language, text in steps:
        if language == "sh":
            *lines, where = shell(f"{text}\npwd", folder).splitlines()
            folder, printed = folder / where, printed + "\n".join(lines)
        elif language != "text":
            (folder / name).write_text(text)
    with (folder / "comparison/differences.csv").open() as file:
        rows = {(row["variant"], row["against"]): row for row in csv.DictReader(file)}
    ours = rows["estimator=mine.py:Mine", "estimator=paper"]
    assert ours["seeds"] == "5" and "paired by seed" in printed
    assert float(ours["service.rmse.position"]) + float(ours["service.rmse.position.ci95"]) < 0
    (shown,) = [text for _, language, text in steps if language == "text"]
    assert all(" ".join(line.split()) in " ".join(printed.split()) for line in shown.splitlines())
    assert (folder / "comparison/report.html").exists() and (folder / "first/report.html").exists()
