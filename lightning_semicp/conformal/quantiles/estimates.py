"""What an estimator hands to a condition."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_semicp.conformal.quantiles.distribution import Distribution
from lightning_semicp.conformal.rows import LabeledRows
from lightning_semicp.conformal.runtime.devices import joined, order_by


class ScoreEstimate(Protocol):
    """Scores, known or estimated, for each category (a class, a group, or all rows)."""

    def counts(self, num_categories: int) -> Tensor:
        """The number of rows behind each category [categories]."""

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        """The scores' distribution when category `i` belongs to cell `cell_of[i]` of `count`."""

    def split(self, share: float, seed: int) -> "tuple[ScoreEstimate, ScoreEstimate]":
        """A part of about `share` to choose cells with, and a part to calibrate them with."""


@dataclass(frozen=True)
class PooledScores:
    """An estimate that is one score a row."""

    scores: Tensor
    categories: Tensor
    weights: Tensor | None = None  # how many times each counts; by default once

    @classmethod
    def of(cls, labeled: LabeledRows) -> "PooledScores":
        return cls(labeled.scores, labeled.category, labeled.weight)

    def joined(
        self, scores: Tensor, categories: Tensor, weights: Tensor | None = None
    ) -> "PooledScores":
        both = None if self.weights is None or weights is None else joined([self.weights, weights])
        return PooledScores(
            joined([self.scores, scores]), joined([self.categories, categories]), both
        )

    def counts(self, num_categories: int) -> Tensor:
        return self.categories.bincount(minlength=num_categories)

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        if self.weights is not None:
            own = self.weights > 0
            return Distribution.of(
                self.scores[own], cell_of[self.categories[own]], count, self.weights[own]
            )
        if count == 1:
            return Distribution.of_one(self.scores)
        return Distribution.of(self.scores, cell_of.index_select(0, self.categories), count)

    def split(self, share: float, seed: int) -> "tuple[PooledScores, PooledScores]":
        order = order_by(self.categories, self.scores)  # so the rows' arrival does not matter
        draws = torch.rand(len(order), generator=torch.Generator().manual_seed(seed))
        chosen = (draws < share).to(order.device)
        first, second = order[chosen], order[~chosen]
        return (
            PooledScores(self.scores[first], self.categories[first]),
            PooledScores(self.scores[second], self.categories[second]),
        )
