"""An estimator is one class and one entry in the registry."""

import pickle
from dataclasses import dataclass

import pytest
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from lightning_semicp import Calibration, SemiCPWarning, calibrate
from lightning_semicp.conformal.estimators.base import RowEstimator
from lightning_semicp.conformal.estimators.registry import ESTIMATORS
from lightning_semicp.study.outputs import Outputs
from lightning_semicp.study.plan import Plan
from lightning_semicp.study.runner import run_study
from tests import reference, toys


@dataclass(frozen=True)
class Pessimist(RowEstimator):
    worst: float = 0.0
    schema = float

    def fit(self, labeled, context):
        return Pessimist(float(context.processes.cat(labeled.rows.scores).max()))

    def scores(self, score, labeled, unlabeled):
        return torch.full_like(unlabeled.pseudo_score, self.worst)

    def warnings(self, evidence):
        return {"gloom": f"Every unlabeled row scores {self.worst:.2f}."}

    def to_document(self):
        return self.worst

    @classmethod
    def from_document(cls, document):
        return cls(document)


def test_a_new_estimator_works_everywhere(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "pessimist", Pessimist)
    x, y = reference.classifier(500)
    with pytest.warns(SemiCPWarning, match="Every unlabeled row"):
        calibration = calibrate(x[:50], y[:50], x[50:], estimator="pessimist")
    renewed = Calibration.from_json(calibration.to_json()).refresh(x[100:])
    worst = reference.label_scores(x[:50], y[:50], "thr").max()
    assert renewed.threshold.item() == pytest.approx(worst)

    semicp = toys.callback(estimator="pessimist")
    toys.fit(semicp, logger=TensorBoardLogger("."))
    assert "gloom" in semicp.report.warnings
    outputs = Outputs("toy", torch.tensor(x), torch.tensor(y))
    (result,) = run_study([outputs], Plan(n=[50], methods=["pessimist"], trials=5))
    assert result.mean("pessimist", "coverage") > result.mean("split", "coverage")


def test_a_calibration_pickles_as_its_json():
    calibration = calibrate(*reference.classifier(50))
    assert calibration.to_json().encode() in pickle.dumps(calibration)
