"""Calibrating on one draw, and measuring the result on its test rows."""

from typing import NamedTuple

import numpy as np

from lightning_semicp.conformal.coverage_estimate import CoverageEstimate
from lightning_semicp.conformal.diagnostics import Diagnostics, diagnose
from lightning_semicp.conformal.drift import confidence_histogram
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.state import State
from lightning_semicp.conformal.tasks.known import Labeled
from lightning_semicp.serving.sets import with_tolerance
from lightning_semicp.study.methods import Fitted
from lightning_semicp.study.scored import Draw


class Trial(NamedTuple):
    coverage: float
    over_cov_gap: float  # these two are means over classes or groups, under those conditions
    under_cov_gap: float
    avg_size: float
    diagnostics: Diagnostics | None = None
    estimate: CoverageEstimate | None = None  # with the diagnostics, as is the in-sample coverage
    in_sample: float = np.nan

    @property
    def cov_gap(self) -> float:
        return self.over_cov_gap + self.under_cov_gap


def settings_for(method: str, settings: Settings) -> Settings:
    """Split conformal and the oracle go without bounds."""
    return settings.baseline() if method in ("split", "oracle") else settings


def run_trial(draw: Draw, fitted: Fitted, settings: Settings, diagnosed: bool = False) -> Trial:
    scored, count = draw.scored, draw.scored.context.num_categories
    cells = settings.conditioning.divide(
        fitted.estimate, draw.known, count, settings.limits, settings.seed
    )
    thresholds = cells.thresholds(settings.alpha, settings.interpolate)

    # NumPy, whose calls on small arrays cost a fraction of torch's.
    true_scores, categories, all_scores = draw.test
    limits = with_tolerance(thresholds.categories).numpy()
    covered = true_scores <= limits[categories]
    sets = all_scores <= (limits[categories, None] if settings.conditioning.by_group else limits)
    rows = np.bincount(categories)
    gaps = 100 * (
        np.bincount(categories, covered)[rows > 0] / rows[rows > 0] - (1 - settings.alpha)
    )

    diagnostics = estimate = None
    if diagnosed:
        groups = tuple(range(count)) if settings.conditioning.by_group else ()
        labeled = Labeled(scored.outputs.x.shape[1], draw.labeled, groups, None, fitted.estimator)
        confidence = (
            confidence_histogram(draw.unlabeled.pseudo_score) * fitted.estimator.uses_unlabeled
        )
        diagnostics = diagnose(State(settings, labeled, confidence, int(confidence.sum()), cells))
        estimate = draw.coverage_estimator(
            *(draw.sets(i, limits) for i in (draw.labeled_index, draw.unlabeled_index))
        )
    return Trial(
        coverage=float(covered.mean()),
        over_cov_gap=float(gaps.clip(min=0).mean()),
        under_cov_gap=float((-gaps).clip(min=0).mean()),
        avg_size=int(np.count_nonzero(sets)) / len(sets),
        diagnostics=diagnostics,
        estimate=estimate,
        in_sample=float(np.mean(draw.known.scores.numpy() <= limits[draw.known.categories])),
    )
