"""Calibrating on one draw, and measuring the result on its test rows."""

from dataclasses import replace
from typing import NamedTuple

import torch

from lightning_semicp.conformal.conditions import Cells
from lightning_semicp.conformal.devices import at_most
from lightning_semicp.conformal.diagnostics import Diagnostics, diagnose
from lightning_semicp.conformal.estimate import Estimate, Labeled
from lightning_semicp.conformal.evidence import Evidence
from lightning_semicp.conformal.sets import reach
from lightning_semicp.conformal.settings import ESTIMATORS, Settings
from lightning_semicp.conformal.traffic import doubt_histogram
from lightning_semicp.metrics.functional import signed_gaps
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

    test, limits = scored.pool(draw.test_index), reach(thresholds.entries)
    covered = test.scores <= limits[test.entries]
    sets = at_most(draw.test_scores, limits if settings.by_class else limits[test.entries, None])
    counts = torch.stack([test.entries.bincount(covered), test.entries.bincount()])
    gaps = signed_gaps(counts, settings.alpha)

    diagnostics = None
    if diagnosed:
        groups = tuple(range(scored.num_entries)) if settings.condition == "group" else ()
        labeled = Labeled(scored.outputs.x.shape[1], draw.labeled, groups, None, None)
        traffic = doubt_histogram(draw.unlabeled.doubt) * (settings.estimator != "split")
        diagnostics = diagnose(settings, Estimate(labeled, traffic, cells), thresholds, None)
    return Trial(
        coverage=int(covered.sum()) / len(covered),
        over_cov_gap=float(gaps.clamp(min=0).mean()),
        under_cov_gap=float((-gaps).clamp(min=0).mean()),
        avg_size=int(sets.count_nonzero()) / len(sets),
        diagnostics=diagnostics,
    )
