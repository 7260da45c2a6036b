"""The estimators by name. A new one needs its file, and an entry here."""

from lightning_semicp.conformal.estimators.base import Estimator
from lightning_semicp.conformal.estimators.nnm import NNM
from lightning_semicp.conformal.estimators.soft.estimator import Soft
from lightning_semicp.conformal.estimators.split import Split

ESTIMATORS: dict[str, type[Estimator]] = {"nnm": NNM, "soft": Soft, "split": Split}
