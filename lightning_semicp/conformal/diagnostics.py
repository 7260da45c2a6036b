"""What can be said about a calibration's quality from the rows that made it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from scipy.special import betaincinv

from lightning_semicp.conformal.conditions import Thresholds
from lightning_semicp.conformal.distribution import as_fraction, rows_needed
from lightning_semicp.conformal.estimate import Estimate
from lightning_semicp.conformal.floor import labels_needed
from lightning_semicp.conformal.grid import upper_edges
from lightning_semicp.conformal.groups import Key
from lightning_semicp.conformal.scores import THR, Place
from lightning_semicp.conformal.sets import reach
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.traffic import BINS, Drift, doubt_histogram


@dataclass(frozen=True)
class Diagnostics:
    """A calibration's account of itself.

    Attributes:
        coverage_interval: A 95% interval for true coverage, from the labeled rows. It assumes that
            they are drawn like future rows, and treats the threshold as fixed beforehand.
        fallback: The classes or groups that take the marginal threshold.
        drift: After `refresh`, how the new unlabeled rows differ from those before.
        warnings: Messages by code; see `WARNINGS`.
    """

    coverage_interval: tuple[float, float]
    fallback: tuple[Key, ...]
    drift: Drift | None
    warnings: dict[str, str]


def binomial_interval(hits: int, rows: int, confidence: float = 0.95) -> tuple[float, float]:
    """The Clopper-Pearson interval for a rate.

    >>> [round(end, 3) for end in binomial_interval(45, 50)]
    [0.782, 0.967]
    """
    tail = (1 - confidence) / 2
    low = betaincinv(hits, rows - hits + 1, tail) if hits > 0 else 0
    high = betaincinv(hits + 1, rows - hits, 1 - tail) if hits < rows else 1
    return float(low), float(high)


class _Examination:
    """One method for each warning, which returns its message if it applies."""

    def __init__(
        self, settings: Settings, estimate: Estimate, thresholds: Thresholds, drift: Drift | None
    ) -> None:
        self.settings, self.estimate, self.thresholds = settings, estimate, thresholds
        self.drift = drift
        self.rows, self.score = estimate.labeled.rows, settings.scorer.score
        self.highest = self.score.highest(estimate.labeled.num_classes)
        self.n_unlabeled = int(estimate.traffic.sum())
        self.covered = self.rows.scores <= reach(thresholds.entries)[self.rows.entry]
        self.unsupported = estimate.cells.floors.isposinf()

    def keys(self, mask: torch.Tensor) -> tuple[Key, ...]:
        groups = self.estimate.labeled.groups
        return tuple(groups[i] if groups else i for i in mask.nonzero()[:, 0].tolist())

    def where(self, mask: torch.Tensor) -> str:
        if self.settings.condition == "marginal":
            return ""
        kind = "classes" if self.settings.by_class else "groups"
        return f" for {int(mask.sum())} of {len(mask)} {kind} ({listed(self.keys(mask))})"

    def floor_unsupported(self) -> str | None:
        if self.settings.min_coverage is None or not self.unsupported.any():
            return None
        needed = labels_needed(self.settings.min_coverage, self.settings.confidence)
        each = "" if self.settings.condition == "marginal" else " in each cell"
        return (
            f"The floor needs at least {needed} labeled rows{each}, so the threshold is infinite "
            f"and sets are full{self.where(self.unsupported)}. Label more rows, or lower "
            "`min_coverage` or `confidence`."
        )

    def too_few_rows(self) -> str | None:
        needed = rows_needed(1 - as_fraction(self.settings.alpha))
        rows = len(self.rows) + self.n_unlabeled
        if rows >= needed:
            return None
        result = "the threshold is infinite and every set holds every class"
        if self.thresholds.marginal.isfinite():
            result = "the interpolated threshold will cover less than the target"
        return (
            f"alpha={self.settings.alpha:g} needs at least {needed} calibration rows and got "
            f"{rows}, so {result}. Add rows or raise `alpha`."
        )

    def small_cells(self) -> str | None:
        if not self.thresholds.borrowed.any():
            return None
        return (
            f"There are too few rows{self.where(self.thresholds.borrowed)}, so these take the "
            "marginal threshold and have no coverage of their own. `diagnostics.fallback` lists "
            "them all. Add rows, or use fewer cells."
        )

    def full_sets(self) -> str | None:
        full = (self.thresholds.entries >= self.highest) & ~self.unsupported
        if not full.any() or self.too_few_rows():
            return None
        result = "they are in every set" if self.settings.by_class else "sets hold every class"
        return (
            f"The threshold{self.where(full)} is at or above the highest possible score, so "
            f"{result}. Try a randomized score, `estimator='soft'`, more labels or a larger alpha."
        )

    def contradicted(self) -> str | None:
        hits, rows, target = int(self.covered.sum()), len(self.rows), 1 - self.settings.alpha
        low, high = binomial_interval(hits, rows)
        # Floors and the ranks of small cells cover more than the target by design.
        aims_at_target = (
            self.settings.min_coverage is None and self.settings.condition == "marginal"
        )
        if high >= target and not (low > target and aims_at_target):
            return None
        return (
            f"The labeled rows contradict the target of {target:.1%}: this threshold covers "
            f"{hits} of {rows} (95% interval {low:.1%} to {high:.1%}). Set `min_coverage`, or try "
            "`estimator='soft'` or a randomized score."
        )

    def confident_empty(self) -> str | None:
        if not self.settings.allow_empty or isinstance(self.score, THR):
            return None  # THR leaves only the least confident rows empty
        counts = self.estimate.traffic + doubt_histogram(self.rows.doubt)
        doubt = upper_edges(BINS, counts.device).clamp(max=1)
        top = Place.first(doubt)
        excess = self.score.value(top) - reach(self.thresholds.marginal)
        chance = (excess / (1 - doubt)).clamp(0, 1) if self.score.randomized else excess > 0
        share = float((chance * counts).sum() / counts.sum())
        if share < 0.01:
            return None
        return (
            f"About {share:.0%} of sets will be empty, and they fall on the rows that the model "
            "is most confident about. Set `allow_empty=False`, or use `score='thr'`."
        )

    def nnm_regime(self) -> str | None:
        if self.settings.estimator != "nnm" or not self.n_unlabeled:
            return None
        has_ties = not (isinstance(self.score, THR) or self.score.randomized)
        reason = self._smeared() if has_ties else self._often_wrong()
        return reason and (
            f"{reason} There NNM tends to miss the target by more than split conformal does. "
            "Use `estimator='soft'`."
        )

    def _often_wrong(self) -> str | None:
        """The threshold then lies among the wrong rows' scores, of which NNM has seen few."""
        right, rows = int(self.rows.correct.sum()), len(self.rows)
        _, accuracy = binomial_interval(right, rows, confidence=0.6)
        errors_per_alpha = 1.1 if isinstance(self.score, THR) else 2
        if 1 - accuracy < errors_per_alpha * self.settings.alpha:
            return None
        return f"The model is right on only {right} of {rows} labeled rows, few for this alpha."

    def _smeared(self) -> str | None:
        """Scores that tie at the maximum come out of NNM scattered around it."""
        pooled = self.estimate.cells.marginal
        possible = pooled.ranks[pooled.values <= self.highest]
        share = 1 - int(possible[-1]) / int(pooled.sizes) if len(possible) else 1
        if share < self.settings.alpha / 4:
            return None
        return f"Scores crowd at their maximum, and NNM puts {share:.1%} of them beyond it."

    def shift(self) -> str | None:
        if not self.n_unlabeled:
            return None
        test = Drift.between(doubt_histogram(self.rows.doubt), self.estimate.traffic)
        if not test.drifted:
            return None
        return (
            "The model's confidence is distributed differently on labeled and unlabeled rows "
            f"(KS distance {test.distance:.2f}, p = {test.p_value:.1g}), so coverage may be off. "
            "Draw both from the same source, with the same preprocessing, and none from training."
        )

    def drifted(self) -> str | None:
        if self.drift is None or not self.drift.drifted:
            return None
        return (
            f"The traffic has drifted since the last calibration (KS distance "
            f"{self.drift.distance:.2f}, p = {self.drift.p_value:.1g}). Label some of the new rows "
            "and calibrate again."
        )


WARNINGS: dict[str, Callable[[_Examination], str | None]] = {
    "floor_unsupported": _Examination.floor_unsupported,
    "too_few_rows": _Examination.too_few_rows,
    "small_cells": _Examination.small_cells,
    "full_sets": _Examination.full_sets,
    "contradicted": _Examination.contradicted,
    "confident_empty": _Examination.confident_empty,
    "nnm_regime": _Examination.nnm_regime,
    "shift": _Examination.shift,
    "drift": _Examination.drifted,
}


def diagnose(
    settings: Settings, estimate: Estimate, thresholds: Thresholds, drift: Drift | None
) -> Diagnostics:
    exam = _Examination(settings, estimate, thresholds, drift)
    covered = exam.covered
    if not settings.allow_empty and not settings.by_class:
        covered = covered | exam.rows.correct  # then every set holds the top class
    return Diagnostics(
        coverage_interval=binomial_interval(int(covered.sum()), len(covered)),
        fallback=exam.keys(thresholds.borrowed),
        drift=drift,
        warnings={code: text for code, check in WARNINGS.items() if (text := check(exam))},
    )


def listed(keys: Sequence[Key], most: int = 10) -> str:
    return ", ".join(map(repr, keys[:most])) + (", ..." if len(keys) > most else "")
