"""The sizes of sets. These metrics need labels only for `ignore_index`."""

from typing import Any

import torch
from torch import Tensor

from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.metrics.base import SetMetric
from lightning_semicp.metrics.functional import counted_rows, labels_for


class _SizeMetric(SetMetric):
    rows: Tensor
    members: Tensor
    empty: Tensor
    singletons: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("rows", "members", "empty", "singletons"):
            self._add_counts(name)

    def update(self, sets: Any, labels: Any = None) -> None:
        whole, sets = self._sets(sets)
        if self.layout.dense and labels is not None and self.ignore_index is not None:
            counted = labels_for(whole, labels, self.layout, self.ignore_index).counted
        else:
            counted = counted_rows(labels, sets, self.ignore_index)
        size = sets.sum(1)
        self.rows = self.rows + counted.sum()
        self.members = self.members + (size * counted).sum()
        self.empty = self.empty + ((size == 0) & counted).sum()
        self.singletons = self.singletons + ((size == 1) & counted).sum()

    def _per_row(self, count: Tensor) -> Tensor:
        return off_mps(count).to(torch.float64) / off_mps(self.rows)


class AvgSize(_SizeMetric):
    """The mean number of classes in a set.

    >>> AvgSize()(torch.tensor([[True, True], [True, False]]))
    tensor(1.5000)
    """

    higher_is_better = False

    def _value(self) -> Tensor:
        return self._per_row(self.members)


class EmptyRate(_SizeMetric):
    """The share of sets with no class."""

    higher_is_better = False

    def _value(self) -> Tensor:
        return self._per_row(self.empty)


class SingletonRate(_SizeMetric):
    """The share of sets with exactly one class, right or wrong."""

    higher_is_better = True

    def _value(self) -> Tensor:
        return self._per_row(self.singletons)
