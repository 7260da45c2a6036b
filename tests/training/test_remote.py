"""Every path may be a URL."""

import re
import uuid
from pathlib import Path

import fsspec
import pytest
from pytorch_lightning.loggers import CSVLogger

from lightning_semicp import Calibration
from lightning_semicp.cli.main import main
from lightning_semicp.reporting.report import Report
from tests import toys
from tests.toys import HOLDOUT, Plain, callback, expected, fit, loader, trainer


@pytest.fixture(params=["memory", "file", "home"])
def root(request, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    urls = {"memory": f"memory://{uuid.uuid4().hex}", "file": f"file://{tmp_path}/runs"}
    yield urls.get(request.param, "~/runs")
    assert not {"memory:", "file:", "~"} & {path.name for path in Path().iterdir()}


def test_save_and_load(root):
    calibration = expected(Plain())
    calibration.save(f"{root}/new/c.json")
    assert Calibration.load(f"{root}/new/c.json") == calibration
    with pytest.raises(FileNotFoundError):
        Calibration.load(f"{root}/absent.json")


def test_a_run_and_its_comparison(root, capsys):
    semicp = callback(save_outputs=True)
    model, _ = fit(semicp, default_root_dir=root)
    system, inner = fsspec.core.url_to_fs(root)
    written = {path.removeprefix(f"{inner}/semicp/version_0/") for path in system.find(inner)}
    assert written == {"calibration.json", "calibrated.ckpt", "report.json", "outputs.npz"}
    assert Calibration.load(semicp.checkpoint_path).threshold == expected(model).threshold

    trainer(callback()).test(Plain(), loader(HOLDOUT), semicp.checkpoint_path)
    assert "test" in Report.load(f"{root}/semicp/version_0/report.json").figures
    for _ in range(2):
        fit(callback(dirpath=f"{root}/own"))
    capsys.readouterr()
    assert main(["compare", root, "--csv", f"{root}/a.csv", "--plot", f"{root}/a.png"]) == 0
    assert (
        len(re.findall(r"^\d\*?: ", capsys.readouterr().out, re.M)) == 3
    )  # an earlier one is set aside
    assert system.cat(f"{inner}/a.png").startswith(b"\x89PNG")
    assert len(system.cat(f"{inner}/a.csv").splitlines()) == 4


def test_the_loggers_folder_and_the_saved_config():
    root = f"memory://{uuid.uuid4().hex}"
    semicp = callback()
    fit(semicp, logger=CSVLogger(root))
    assert semicp.calibration_path == f"{root}/lightning_logs/version_0/semicp/calibration.json"

    config = f"--config={toys.ROOT}/configs/digits.yaml"
    assert main(["fit", config, "--trainer.max_epochs=1", f"--trainer.logger.save_dir={root}"]) == 0
    saved = f"{root}/digits/version_0"
    checkpoint = f"--ckpt_path={saved}/semicp/calibrated.ckpt"
    assert (
        main(["predict", f"--config={saved}/config.yaml", checkpoint, f"--output={root}/s.csv"])
        == 0
    )
    assert len(fsspec.filesystem("memory").cat(f"{root}/s.csv").splitlines()) == 451
