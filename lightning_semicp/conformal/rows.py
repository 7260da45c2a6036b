"""The few numbers that stand for a row once its outputs are gone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from lightning_semicp.conformal.runtime.devices import (
    chunked,
    off_mps,
    order_by,
    top_class,
)
from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.conformal.scores import Scorer


@dataclass(frozen=True)
class Rows:
    """Columns [rows] that need no label."""

    pseudo_score: Tensor  # THR's: the probability outside the top class
    u: Tensor
    category: Tensor  # the row's index into the thresholds: its class, its group, or 0

    def __len__(self) -> int:
        return len(self.pseudo_score)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{k: function(c) for k, c in vars(self).items() if c is not None})

    def __getitem__(self, index: Tensor) -> Self:
        return self.map(lambda column: column.index_select(0, index))


@dataclass(frozen=True)
class LabeledRows(Rows):
    """Columns [rows] of labeled rows; `value` and `slope` are the terms of the label's score."""

    value: Tensor
    slope: Tensor
    correct: Tensor  # whether the label is the top class; if multi-label, whether it is true
    # Where the rows are a sample of examples' positions:
    weight: Tensor | None = None  # the true labels that the row stands for
    representative: Tensor | None = None  # false if it is there only because its class is rare

    @property
    def chosen(self) -> Tensor:
        """The numbers of the rows that are like all rows."""
        if self.representative is None:
            return torch.arange(len(self), device=self.value.device)
        return self.representative.nonzero()[:, 0]

    @property
    def scores(self) -> Tensor:
        return self.value - self.u * self.slope

    def of_all(self, processes: ProcessGroup) -> "LabeledRows":
        """All processes' rows, in canonical order and on the CPU."""
        rows = self.map(processes.cat)
        return rows[rows.canonical_order()].map(Tensor.cpu)

    def canonical_order(self) -> Tensor:
        """Indices by rising pseudo score, in an order that does not depend on the rows' arrival."""
        keys = [self.value, self.correct.long(), self.slope, self.u, self.category]
        keys += [] if self.representative is None else [self.representative.long()]
        return order_by(self.pseudo_score, *keys)


@dataclass(frozen=True)
class Examples:
    """What labeled examples of many decisions say that a sample of their rows cannot."""

    count: int
    equivalent: float  # examples of equal size that they are as good as, for an interval
    effective: float  # independent rows that they are as good as, judged by how they differ
    row_weight: int  # the positions that one representative row stands for
    by_category: Tensor  # the examples with a true label in each category


class ScoredBatch(NamedTuple):
    """What an estimator sees of a batch: its checked outputs [B, K], and their rows."""

    x: Tensor
    rows: Rows
    labels: Tensor | None = None
    features: Tensor | None = None
    teacher: Tensor | None = None  # its base-2 log-probabilities [B, K], up to a constant


def summarize(scorer: Scorer, x: Tensor, categories: Tensor | None = None) -> Rows:
    """Reduce outputs [B, K] to rows. With no `categories` [B], a row's is its top class."""
    pseudo_score = scorer.pseudo_scores(x)
    u = chunked(scorer.draws, x) if scorer.score.randomized else scorer.draws(x)
    return Rows(pseudo_score, u[:, 0], off_mps(top_class(x)) if categories is None else categories)


def summarize_labeled(
    scorer: Scorer, x: Tensor, labels: Tensor, categories: Tensor | None = None
) -> LabeledRows:
    """Reduce outputs [B, K] and labels [B] to rows. With no `categories`, a row's is its label."""
    rows, (value, slope, correct) = summarize(scorer, x, labels), scorer.of_labels(x, labels)
    category = labels if categories is None else categories
    return LabeledRows(rows.pseudo_score, rows.u, category, value, slope, correct)
