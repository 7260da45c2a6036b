"""Every row spreads one unit of mass over its classes' scores, as a label model says.

The labeled rows then show where that model is wrong, and their residual corrects the resulting
distribution.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_semicp.conformal.estimators.base import Context, Estimator
from lightning_semicp.conformal.estimators.soft.correction import corrected
from lightning_semicp.conformal.estimators.soft.histogram import (
    MOST_BINS,
    UNIT,
    MassHistogram,
    MassPoints,
    bins_for,
)
from lightning_semicp.conformal.estimators.soft.label_model import DEFAULTS, Constants, LabelModel
from lightning_semicp.conformal.estimators.soft.posterior import fit_label_model
from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.quantiles.grid import bin_of, upper_edges
from lightning_semicp.conformal.rows import LabeledRows, ScoredBatch
from lightning_semicp.conformal.runtime.devices import running_sum
from lightning_semicp.conformal.specs import Count, Packed

_TAUGHT = 3  # a fully trusted teacher adds this many times `half_trust` to the model's standing
_RANKS_PER_ROW = 10_000  # a continuous distribution is stored as this many ranks a row


@dataclass(frozen=True)
class Soft(Estimator):
    constants: Constants = DEFAULTS
    fitted: tuple[LabelModel, MassPoints] | None = None  # with its mass on the labeled rows

    reads_outputs: ClassVar[bool] = True
    takes_teacher: ClassVar[bool] = True
    schema: ClassVar[Any] = {
        "model": LabelModel.schema,
        "bins": Count("bins", MOST_BINS),
        "point_entry": Packed("int64", "points", below="categories"),
        "point_bin": Packed("int64", "points", below="bins"),
        "point_mass": Packed("float64", "points", least=0, finite=True),
    }

    def fit(self, labeled: ScoredBatch, context: Context) -> "Soft":
        model = fit_label_model(labeled, context, self.constants)
        mass = MassHistogram(bins_for(context.num_categories), context)
        mass.add(model, labeled, context)
        return replace(self, fitted=(model, MassPoints.of(mass.total(context))))

    def start(self, context: Context) -> MassHistogram:
        return MassHistogram(self._points.bins, context)

    def add(self, summary: MassHistogram, batch: ScoredBatch, context: Context) -> None:
        summary.add(self.model, batch, context)

    def estimate(
        self, summary: MassHistogram, labeled: LabeledRows, context: Context
    ) -> "SoftScores":
        rows = self.constants.half_trust * (1 + _TAUGHT * self.model.teacher_weight)
        if context.scorer.multilabel and context.marginal:
            rows = 1  # the fit follows the many false labels, and says little of rare true ones
        constants = replace(self.constants, half_trust=rows)
        return SoftScores(summary.total(context), labeled, self._points, constants, context)

    @property
    def teacher_weight(self) -> float:
        return self.model.teacher_weight

    def regrouped(self, numbers: Tensor) -> "Soft":
        points = replace(self._points, category=numbers[self._points.category])
        return replace(self, fitted=(self.model, points))

    def to_document(self) -> dict[str, Any]:
        points = self._points
        return {
            "model": self.model.to_document(),
            "bins": points.bins,
            "point_entry": points.category,
            "point_bin": points.bin,
            "point_mass": points.mass,
        }

    @classmethod
    def from_document(cls, document: Any) -> "Soft":
        columns = (document[key] for key in ("bins", "point_entry", "point_bin", "point_mass"))
        return cls(fitted=(LabelModel.from_document(document["model"]), MassPoints(*columns)))

    @property
    def model(self) -> LabelModel:
        assert self.fitted is not None
        return self.fitted[0]

    @property
    def _points(self) -> MassPoints:
        assert self.fitted is not None
        return self.fitted[1]


@dataclass(frozen=True)
class SoftScores:
    """A `ScoreEstimate` from the label model's mass [categories, bins] on the unlabeled rows."""

    unlabeled: Tensor
    labeled: LabeledRows
    expected: MassPoints  # the model's mass on the labeled rows
    constants: Constants
    context: Context

    def counts(self, num_categories: int) -> Tensor:
        guessed = (self.unlabeled.sum(1).double() / UNIT).round().long()
        return guessed + self.labeled.category.bincount(minlength=num_categories)

    def split(self, share: float, seed: int) -> "tuple[SoftScores, SoftScores]":
        return self, self  # mass has no rows to hold back, and no guarantee that would need them

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        points, device = self.expected, cell_of.device
        blank = torch.zeros(count, points.bins, dtype=torch.float64, device=device)
        unlabeled = blank.index_add(0, cell_of, self.unlabeled.double() / UNIT)
        places = (cell_of[points.category.to(device)], points.bin.to(device))
        expected = blank.index_put(places, points.mass.to(device), accumulate=True)
        places = (cell_of[self.labeled.category], bin_of(self.labeled.scores, points.bins))
        weights = (
            blank.new_ones(()) if self.labeled.weight is None else self.labeled.weight.double()
        )
        observed = blank.index_put(places, weights, accumulate=True)

        n = labels = observed.sum(1, keepdim=True)
        if examples := self.context.examples:
            unlabeled, expected = (
                unlabeled * self.context.unlabeled_weight,
                expected * examples.row_weight,
            )
            share = (examples.by_category / examples.count).to(device)[:, None] if count > 1 else 1
            n = labels.clamp(max=examples.effective * share)
        residual = (_cumulative(observed) - _cumulative(expected)) * (n > 0)
        cdf = corrected(_cumulative(unlabeled + expected), residual, n, self.constants)

        # Like a pool of as many scores, whose rank rounds up, a cell aims half a row high and
        # vouches for no level above rows / (rows + 1).
        rows = (labels + unlabeled.sum(1, keepdim=True)).round()
        ranks = torch.minimum((cdf * (rows + 1) - 0.5).clamp(min=0), rows)
        ranks = ranks.mul(_RANKS_PER_ROW).long()
        cells, bins = (ranks.diff(prepend=ranks.new_zeros(count, 1)) > 0).nonzero(as_tuple=True)
        sizes = (rows[:, 0].long() + 1) * _RANKS_PER_ROW - 1
        return Distribution(
            upper_edges(points.bins, device)[bins], ranks[cells, bins], cells, sizes
        )


def _cumulative(histogram: Tensor) -> Tensor:
    running = running_sum(histogram)
    return running / running[:, -1:].clamp(min=1e-300)
