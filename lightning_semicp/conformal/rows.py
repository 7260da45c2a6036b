"""The few numbers that stand for a row once its outputs are gone."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import torch
from torch import Tensor
from typing_extensions import Self

from lightning_semicp.conformal.runtime.devices import (
    Scratch,
    chunked,
    empty_rows,
    exact,
    top_class,
)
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
        return self.map(lambda column: column.index_select(0, index))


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


def summarize(scorer: Scorer, x: Tensor, entries: Tensor | None = None) -> Rows:
    """Reduce outputs [B, K] to rows. With no `entries` [B], a row's entry is its top class."""
    doubt = chunked(partial(scorer.doubt, scratch=Scratch()), x)
    u = chunked(scorer.draws, x) if scorer.score.randomized else scorer.draws(x)
    return Rows(doubt, u[:, 0], exact(top_class(x)) if entries is None else entries)


def summarize_labeled(scorer: Scorer, x: Tensor, labels: Tensor) -> LabeledRows:
    """Reduce outputs [B, K] and labels [B] to rows whose entry is their label."""

    def terms(part: Tensor, own: Tensor) -> Tensor:
        place, score = scorer.place_of(part, own), scorer.score
        return torch.stack([score.value(place), score.slope(place) * score.randomized], 1)

    rows = summarize(scorer, x)
    value, slope = chunked(terms, x, labels).T.contiguous()
    return LabeledRows(rows.doubt, rows.u, labels, value, slope, rows.entry == labels)


class Column:
    """A growing tensor [rows]. Thousands of small tensors would fragment the heap."""

    def __init__(self, dtype: torch.dtype, device: torch.device, all_zero: bool = False) -> None:
        self._data = torch.zeros(1, dtype=dtype, device=device)
        self._used, self._all_zero = 0, all_zero  # zeros need no memory

    def append(self, values: Tensor) -> None:
        start, end = self._used, self._used + len(values)
        self._used = end
        if self._all_zero:
            return
        if end > len(self._data):
            grown = empty_rows(self._data, max(end, 2 * len(self._data)))
            grown[:start] = self._data[:start]
            self._data = grown
        self._data[start:end] = values

    @property
    def values(self) -> Tensor:
        return self._data.expand(self._used) if self._all_zero else self._data[: self._used]
