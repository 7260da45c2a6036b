import csv
import shutil
from pathlib import Path

import pytest

from lightning_semicp.cli.main import main
from tests import toys

NAMES = ["=1+1", "[red]$a^$", "猫\x1b[2J"]


def test_runs_are_set_side_by_side_and_bad_ones_are_listed(capsys):
    callbacks = [
        toys.callback(dirpath=name, alpha=alpha, holdout=toys.loader(toys.HOLDOUT))
        for name, alpha in zip(NAMES, (0.1, 0.2, 0.001), strict=True)
    ]
    for semicp in callbacks:
        toys.fit(semicp)
    for name, file in (("cut", "report.json"), ("spoilt", "calibration.json")):
        Path(shutil.copytree(NAMES[0], name), file).write_text('{"format": "lightning-semi')
    with pytest.raises(ValueError, match="out of range"):
        toys.fit(toys.callback(dirpath="failed", labels_fn=lambda batch: batch[1] + 9))
    Path("foreign").mkdir()
    Path("foreign/report.json").write_text("{}")
    capsys.readouterr()

    assert main(["compare", ".", NAMES[0], "--csv", "runs.csv", "--plot", "runs.png"]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in (*NAMES[:2], r"猫\x1b[2J", "too_few_rows"))
    assert [line.split(":")[0] for line in printed.splitlines() if "Skipped" in line] == [
        "Skipped cut",
        "Skipped failed",
        "Skipped spoilt",
    ]
    with Path("runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["run"] for row in rows] == ["'=1+1", NAMES[1], r"猫\x1b[2J"]
    for row, semicp in zip(rows, callbacks, strict=True):
        figures = semicp.report.figures["holdout"]
        assert float(row["coverage_low"]) == figures.semicp.coverage_low
        assert float(row["split_avg_size"]) == figures.split.avg_size
    assert Path("runs.png").read_bytes().startswith(b"\x89PNG")


def test_a_report_of_format_1_still_opens(capsys):
    shutil.copy(toys.ROOT / "tests/fixtures/report_v1.json", "report.json")
    assert main(["compare", "."]) == 0
    assert "raps" in capsys.readouterr().out


@pytest.mark.parametrize(("folder", "message"), [(".", "No finished run"), ("x", "not a folder")])
def test_nothing_to_compare(capsys, folder, message):
    assert main(["compare", folder]) == 2
    assert message in capsys.readouterr().err
