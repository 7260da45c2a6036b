"""What release 1 stored still opens, and what it computed is still computed."""

import base64
import json
import lzma
import pickle
from importlib import import_module

import numpy as np
import pytest
import torch

import lightning_semicp
from lightning_semicp import Calibration, calibrate
from lightning_semicp.serving import Predictor
from tests import toys
from tests.fixtures.record import inputs, results

RELEASE = json.loads(lzma.decompress((toys.ROOT / "tests/fixtures/release_1.json.xz").read_bytes()))


def cases(key):
    chosen = [case for case in RELEASE["cases"] if key in case]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: str(case["settings"]))


def assert_same(found, recorded):
    assert found.pop("sets") == recorded["sets"]
    assert set(found.pop("warnings")) == set(recorded["warnings"])
    for name, value in found.items():
        np.testing.assert_allclose(value, recorded[name], rtol=1e-9, err_msg=name)


@cases("file")
def test_stored_and_fresh_calibrations_give_the_recorded_results(case):
    rows, groups, new, later = inputs(RELEASE["data"], case["settings"])
    stored = Calibration.from_json(case["file"])
    fresh = calibrate(*rows, **groups, **case["settings"])
    for calibration in (stored, fresh, pickle.loads(pickle.dumps(stored))):
        assert_same(results(calibration, new, later), case["results"])
    for text in (case["file"], stored.to_json()):
        assert Predictor.from_json(text).predict(*new).tolist() == case["results"]["sets"]


@cases("pickle")
def test_pickles(case):
    calibration, wrapped, module = pickle.loads(base64.b64decode(case["pickle"]))
    assert calibration == module.calibration == Calibration.from_json(case["file"])
    x, groups = inputs(RELEASE["data"], case["settings"])[2]
    index = calibration.group_index(len(x), groups)
    assert wrapped(torch.tensor(x), index).tolist() == case["results"]["sets"]
    (batch,) = toys.trainer().predict(module, iter([(torch.tensor(x), None, list(groups))]))
    assert batch["sets"].tolist() == case["results"]["sets"]


@pytest.mark.parametrize(
    "path",
    [
        "conformal.calibration.Calibration",
        "conformal.calibration.calibrate",
        "conformal.doubts.SemiCPWarning",
        *(f"conformal.scores.{score}" for score in ("APS", "RAPS", "SAPS", "THR")),
        "training.callback.SemiCPCallback",
        "training.module.SemiCPModule",
    ],
)
def test_public_names_import_from_where_they_were_defined(path):
    module, _, name = f"lightning_semicp.{path}".rpartition(".")
    assert getattr(import_module(module), name) is getattr(lightning_semicp, name)
