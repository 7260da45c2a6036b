"""The true coverage of a threshold, estimated with no holdout rows.

The soft estimator's label model says how much of each row's label lies in its set. The labeled
rows show how far off that is, and correct it as far as their number allows.
"""

from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import betaincinv
from torch import Tensor

from lightning_semicp.conformal.estimators.base import Context
from lightning_semicp.conformal.estimators.soft.label_model import DEFAULTS
from lightning_semicp.conformal.estimators.soft.posterior import fit_label_model
from lightning_semicp.conformal.rows import ScoredBatch

# What the label model is worth in labeled rows. Its errors have long tails, so it narrows the
# interval by less than it moves the estimate.
_STANDING, _CERTAINTY = 15, 5


class CoverageEstimate(NamedTuple):
    coverage: float
    low: float  # the ends of a 95% interval
    high: float


@dataclass(frozen=True)
class CoverageEstimator:
    """Holds the label model's beliefs [rows, K] about this process's rows."""

    labels: Tensor
    labeled: Tensor
    unlabeled: Tensor
    context: Context

    @classmethod
    def fit(
        cls, labeled: ScoredBatch, x: Tensor, teacher: Tensor | None, context: Context
    ) -> "CoverageEstimator":
        """For the `labeled` rows, and unlabeled ones with outputs `x`."""
        assert labeled.labels is not None
        model = fit_label_model(labeled, context, DEFAULTS)
        own = model.probabilities(context.scorer, labeled.x, labeled.teacher)
        return cls(labeled.labels, own, model.probabilities(context.scorer, x, teacher), context)

    def __call__(self, labeled_sets: Tensor, unlabeled_sets: Tensor) -> CoverageEstimate:
        own = [
            len(self.labels),
            int(labeled_sets.gather(1, self.labels[:, None]).sum()),
            float((self.labeled * labeled_sets).sum(1).double().sum()),
            len(self.unlabeled),
            float((self.unlabeled * unlabeled_sets).sum(1).double().sum()),
        ]
        every = self.context.processes.gather(own)
        n, hits, expected, N, mass = map(sum, zip(*every, strict=True))
        believed = (expected + mass) / (n + N)
        coverage = min(1, max(0, believed + (hits - expected) / (n + _harmonic(_STANDING, N))))
        return CoverageEstimate(coverage, *_jeffreys(coverage, n + _harmonic(_CERTAINTY, N)))


def _harmonic(worth: float, rows: int) -> float:
    """The label model is worth no more than the unlabeled rows that it has seen."""
    return worth * rows / (worth + rows)


def _jeffreys(rate: float, rows: float) -> tuple[float, float]:
    hits, misses = rate * rows, (1 - rate) * rows
    low, high = (float(betaincinv(hits + 0.5, misses + 0.5, tail)) for tail in (0.025, 0.975))
    return 0.0 if hits < 0.5 else low, 1.0 if misses < 0.5 else high
