"""The few numbers that stand for a row once its outputs are gone."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from lightning_semicp.conformal.devices import chunked
from lightning_semicp.conformal.scorer import Scorer


@dataclass(frozen=True)
class Rows:
    """Columns [rows] that need no label."""

    doubt: Tensor  # the probability outside the top class
    u: Tensor
    entry: Tensor  # the row's index into the threshold: its class, its group, or 0

    def __len__(self) -> int:
        return len(self.doubt)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def __getitem__(self, index: Tensor) -> Self:
        return self.map(lambda column: column[index])


@dataclass(frozen=True)
class LabeledRows(Rows):
    """Columns [rows] of labeled rows; `value` and `slope` are the terms of the label's score."""

    value: Tensor
    slope: Tensor
    correct: Tensor  # whether the label is the top class

    @property
    def scores(self) -> Tensor:
        return self.value - self.u * self.slope

    def canonical_order(self) -> Tensor:
        """Indices by rising doubt, in an order that does not depend on how the rows arrived."""
        return order_by(self.doubt, self.value, self.correct.long(), self.slope, self.u, self.entry)


def order_by(*keys: Tensor) -> Tensor:
    """Indices that sort by the first key, then by the second, and so on."""
    order = keys[-1].argsort(stable=True)
    for key in reversed(keys[:-1]):
        order = order[key[order].argsort(stable=True)]
    return order


def summarize(scorer: Scorer, x: Tensor) -> Rows:
    """Reduce outputs [B, K] to rows whose entry is their top class."""
    top, doubt, u = chunked(lambda part: (*scorer.top(part), scorer.draws(part)[:, 0]), x)
    return Rows(doubt, u, top)


def summarize_labeled(scorer: Scorer, x: Tensor, labels: Tensor) -> LabeledRows:
    """Reduce outputs [B, K] and labels [B] to rows whose entry is their label."""

    def terms(part: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        place = scorer.place_of(part, own)
        score = scorer.score
        slope = score.slope(place) if score.randomized else torch.zeros_like(place.prob)
        return score.value(place), slope

    rows = summarize(scorer, x)
    value, slope = chunked(terms, x, labels)
    return LabeledRows(rows.doubt, rows.u, labels, value, slope, rows.entry == labels)


class Column:
    """A growing tensor [rows]. Thousands of small tensors would fragment the heap."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._data = torch.empty(0, dtype=dtype, device=device)
        self._used = 0

    def append(self, values: Tensor) -> None:
        end = self._used + len(values)
        if end > len(self._data):
            grown = self._data.new_empty(max(end, 2 * len(self._data)))
            grown[: self._used] = self.values
            self._data = grown
        self._data[self._used : end] = values
        self._used = end

    @property
    def values(self) -> Tensor:
        return self._data[: self._used]
