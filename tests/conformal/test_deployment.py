import subprocess
import sys

import numpy as np
import pytest
import torch

from lightning_semicp import Calibration, SemiCPWarning, calibrate
from tests import reference
from tests.reference import classifier

X, Y = classifier(60_000, sharpness=3)
GROUPS = np.arange(60_000) % 3


def made(rest, **settings):
    if settings.get("condition") == "group":
        settings |= {"labeled_groups": GROUPS[:300], "unlabeled_groups": GROUPS[rest]}
    return calibrate(X[:300], Y[:300], X[rest], **settings)


@pytest.mark.parametrize("estimator", ["nnm", "soft", "split"])
@pytest.mark.parametrize("condition", ["marginal", "class", "group", "cluster"])
@pytest.mark.parametrize(
    "extra", [{}, {"interpolate": True, "score": "saps"}, {"min_coverage": 0.7}], ids=str
)
def test_a_saved_calibration_serves_other_levels(estimator, condition, extra):
    settings = {"estimator": estimator, "condition": condition, **extra}
    made(slice(300, None), **settings).save("calibration.json")
    loaded = Calibration.load("calibration.json")
    groups = GROUPS[:900] if condition == "group" else None
    p_values = loaded.p_values(X[:900], groups)
    for alpha in (0.055, 0.4):
        fresh = made(slice(300, None), alpha=alpha, **settings)
        assert torch.equal(loaded.at(alpha).threshold, fresh.threshold)
        assert torch.equal(p_values > alpha, fresh.predict(X[:900], groups))


def test_p_values_follow_their_definition():
    known = reference.label_scores(X[:50], Y[:50], "aps")
    expected = (1 + (known >= reference.scores(X[50:90], "aps")[..., None]).sum(-1)) / 51
    assert np.allclose(calibrate(X[:50], Y[:50], score="aps").p_values(X[50:90]), expected)


def test_a_level_off_the_stored_grid_rounds_up_a_little():
    near = made(slice(300, None)).at(1 / 7)
    fresh = made(slice(300, None), alpha=1 / 7)
    assert fresh.threshold <= near.threshold <= fresh.at(1 / 7 - 1e-4).threshold


@pytest.mark.parametrize("estimator", ["nnm", "soft"])
@pytest.mark.parametrize("rows", [39_700, 60_000])
def test_the_file_stays_under_a_megabyte(estimator, rows):
    calibration = calibrate(X[:300], Y[:300], X[:rows], estimator=estimator, interpolate=True)
    assert len(calibration.to_json()) < 1e6


@pytest.mark.parametrize("estimator", ["nnm", "soft"])
@pytest.mark.parametrize("condition", ["marginal", "class", "group", "cluster"])
def test_refresh_equals_a_fresh_calibration(estimator, condition):
    settings = {"estimator": estimator, "condition": condition, "score": "saps"}
    old = Calibration.from_json(made(slice(300, 2000), **settings).to_json())
    new = slice(2000, 5000)
    refreshed = old.refresh(X[new], GROUPS[new] if condition == "group" else None)
    assert torch.equal(refreshed.threshold, made(new, **settings).threshold)
    assert (refreshed.n_unlabeled, old.n_unlabeled) == (3000, 1700)
    assert not refreshed.drift.drifted


def test_refresh_reports_drift():
    with pytest.warns(SemiCPWarning, match="drifted"):
        refreshed = made(slice(300, 2000)).refresh(0.7 * X[2000:4000])
    assert Calibration.from_json(refreshed.to_json()).diagnostics.drift.drifted


def test_refresh_needs_rows_and_an_estimator_that_uses_them():
    with pytest.raises(ValueError, match="no rows"):
        made(slice(300, 400)).refresh(X[:0])
    with pytest.raises(ValueError, match="split"):
        made(slice(300, 400), estimator="split").refresh(X)


def test_a_server_imports_nothing_heavy():
    made(slice(300, 900), condition="cluster").save("calibration.json")
    script = """
import sys, torch
from lightning_semicp import Calibration
calibration = Calibration.load("calibration.json")
calibration.wrap(torch.nn.Identity())(torch.randn(2, 5)), calibration.at(0.2).p_values([[1.0] * 5])
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "torch" in loaded
    assert not {"pytorch_lightning", "lightning", "wandb", "matplotlib", "sklearn"} & {*loaded}
