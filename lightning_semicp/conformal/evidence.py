"""What an estimator hands to a condition."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_semicp.conformal.distribution import Distribution
from lightning_semicp.conformal.rows import LabeledRows, order_by
from lightning_semicp.conformal.runtime.devices import joined


class Evidence(Protocol):
    """Scores, known or estimated, for each entry (a class, a group, or the one marginal entry)."""

    def counts(self, num_entries: int) -> Tensor:
        """The number of rows behind each entry [entries]."""

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        """The scores' distribution when entry `i` belongs to cell `cell_of[i]` of `count`."""

    def split(self, share: float, seed: int) -> "tuple[Evidence, Evidence]":
        """A part of about `share` to choose cells with, and a part to calibrate them with."""


@dataclass(frozen=True)
class Pool:
    """Evidence that is one score a row."""

    scores: Tensor
    entries: Tensor

    @classmethod
    def of(cls, labeled: LabeledRows) -> "Pool":
        return cls(labeled.scores, labeled.entry)

    def joined(self, scores: Tensor, entries: Tensor) -> "Pool":
        return Pool(joined([self.scores, scores]), joined([self.entries, entries]))

    def counts(self, num_entries: int) -> Tensor:
        return self.entries.bincount(minlength=num_entries)

    def distribution(self, cell_of: Tensor, count: int) -> Distribution:
        if count == 1:
            return Distribution.of_one(self.scores)
        return Distribution.of(self.scores, cell_of.index_select(0, self.entries), count)

    def split(self, share: float, seed: int) -> "tuple[Pool, Pool]":
        order = order_by(self.entries, self.scores)  # so the rows' arrival does not matter
        draws = torch.rand(len(order), generator=torch.Generator().manual_seed(seed))
        chosen = (draws < share).to(order.device)
        first, second = order[chosen], order[~chosen]
        return (
            Pool(self.scores[first], self.entries[first]),
            Pool(self.scores[second], self.entries[second]),
        )
