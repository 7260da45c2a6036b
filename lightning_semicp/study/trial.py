"""Calibrating on one draw, and measuring the result on its test rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_semicp.conformal.conditions import Cells
from lightning_semicp.conformal.diagnostics import Diagnostics, diagnose
from lightning_semicp.conformal.estimate import Estimate, Labeled
from lightning_semicp.conformal.evidence import Evidence
from lightning_semicp.conformal.sets import reach
from lightning_semicp.conformal.settings import ESTIMATORS, Settings
from lightning_semicp.conformal.traffic import doubt_histogram
from lightning_semicp.study.scored import Draw


class Trial(NamedTuple):
    coverage: float
    over_cov_gap: float  # these two are means over classes or groups, under those conditions
    under_cov_gap: float
    avg_size: float
    diagnostics: Diagnostics | None

    @property
    def cov_gap(self) -> float:
        return self.over_cov_gap + self.under_cov_gap


def settings_for(method: str, settings: Settings) -> Settings:
    """The baselines go without a floor. Ablations pool scores as NNM does."""
    if method in ("split", "oracle"):
        return replace(settings, estimator="split", min_coverage=None, confidence=None)
    return replace(settings, estimator=method if method in ESTIMATORS else "nnm")


def run_trial(draw: Draw, evidence: Evidence, settings: Settings, diagnosed: bool = False) -> Trial:
    scored = draw.scored
    cells = Cells.of(evidence, draw.known, scored.num_entries, settings)
    thresholds = cells.thresholds(settings)

    # NumPy, whose calls on small arrays cost a fraction of torch's.
    true_scores, entries, all_scores = draw.test
    limits = reach(thresholds.entries).numpy()
    covered = true_scores <= limits[entries]
    sets = all_scores <= (limits[entries, None] if settings.condition == "group" else limits)
    rows = np.bincount(entries)
    gaps = 100 * (np.bincount(entries, covered)[rows > 0] / rows[rows > 0] - (1 - settings.alpha))

    diagnostics = None
    if diagnosed:
        groups = tuple(range(scored.num_entries)) if settings.condition == "group" else ()
        labeled = Labeled(scored.outputs.x.shape[1], draw.labeled, groups, None, None)
        traffic = doubt_histogram(draw.unlabeled.doubt) * (settings.estimator != "split")
        diagnostics = diagnose(settings, Estimate(labeled, traffic, cells), thresholds, None)
    return Trial(
        coverage=float(covered.mean()),
        over_cov_gap=float(gaps.clip(min=0).mean()),
        under_cov_gap=float((-gaps).clip(min=0).mean()),
        avg_size=int(np.count_nonzero(sets)) / len(sets),
        diagnostics=diagnostics,
    )
