"""What other people's tools make of our files."""

import csv
import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from jsonschema import Draft202012Validator
from mcap.reader import make_reader
from pytest import approx


def test_evo_finds_our_rmse_in_the_tum_export(reported, tmp_path):
    folder, summary = reported
    files = [folder / f"export/target_{kind}.tum" for kind in ("truth", "estimate")]
    evo = [Path(sys.executable).with_name("evo_ape"), "tum", *files]
    said = subprocess.run(evo, env={"HOME": tmp_path}, capture_output=True, text=True, check=True).stdout
    rmse = float(re.search(r"rmse\s+(\S+)", said)[1])
    assert rmse == approx(summary["overall"]["rmse"]["position"], rel=1e-3)


def test_the_ordinary_mcap_reader_finds_every_message_valid(reported):
    validators, kinds = {}, Counter()
    with (reported[0] / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        for schema, channel, message in reader.iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            if schema.id not in validators:
                Draft202012Validator.check_schema(json.loads(schema.data))
                validators[schema.id] = Draft202012Validator(json.loads(schema.data))
            validators[schema.id].validate(json.loads(message.data))
            kinds[schema.name] += 1
        assert kinds.total() == reader.get_summary().statistics.message_count
    assert {"Manifest", "Truth", "Sightings", "MessageA", "MessageB", "MessageC", "Ended"} <= kinds.keys()
    assert not any(validator.is_valid([]) for validator in validators.values())


def test_the_series_gives_the_summary_s_figures(reported):
    folder, summary = reported
    with (folder / "export/series.csv").open() as file:
        served = [row for row in csv.DictReader(file) if row["requested_x"]]
    errors = [float(row["estimate_x"]) - float(row["truth_x"]) for row in served]
    assert len(served) == summary["service"]["steps"] == 80
    assert np.sqrt(np.mean(np.square(errors))) == approx(summary["service"]["rmse"]["x"])
    assert sum(float(row["paid_rsu1"]) for row in served) == approx(summary["ledger"]["rsu1"])


def test_the_table_has_a_row_for_each_phase_and_figures_embed_their_fonts(reported):
    folder, summary = reported
    table = (folder / "export/summary.tex").read_text(encoding="ascii")
    for phase in summary["phases"]:
        assert f"{phase['name']} & {phase['steps']} & {phase['rmse']['position']:.3f} &" in table
    for name in ("errors", "map", "purchases", "coverage"):
        pdf = (folder / f"export/{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf
