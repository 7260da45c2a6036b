"""What the metrics share: integer states, and input checks that wait until `compute`."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_semicp.conformal.inputs import as_labels, bad_labels_message
from lightning_semicp.metrics.functional import as_sets


class SetMetric(Metric):
    """Counts rows and faults. Looking at the faults in `update` would stall a GPU."""

    is_differentiable = False
    full_state_update = False
    bad_entries: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_counts("bad_entries")

    def _add_counts(self, name: str, *shape: int) -> None:
        self.add_state(name, torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")

    def _sets(self, sets: Any) -> Tensor:
        clean, bad = as_sets(sets)
        self.bad_entries += bad
        return clean

    def _check(self) -> None:
        if self.bad_entries:
            raise ValueError(
                "`sets` must hold only True and False, or 1 and 0. Pass the result of `predict`, "
                "not logits or probabilities."
            )

    @abstractmethod
    def _value(self) -> Tensor:
        """The metric, from states that passed the checks."""

    def compute(self) -> Tensor:
        self._check()
        return self._value().float().to(self.device)


class CoverageMetric(SetMetric):
    """Counts covered rows and all rows in each of several cells.

    A `MetricCollection` merges metrics whose states have equal names and, after one batch, equal
    values. So the state is named after its `kind` of cell, and unlike metrics never merge.
    """

    bad_labels: Tensor

    def __init__(self, kind: str, cells: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._state = f"{kind}_counts"
        self._add_counts(self._state, 2, cells)
        self._add_counts("bad_labels")

    @property
    def counts(self) -> Tensor:
        """Covered rows and all rows [2, cells]."""
        counts: Tensor = getattr(self, self._state)
        return counts

    def _labels(self, labels: Any, sets: Tensor) -> Tensor:
        clean, bad = as_labels("labels", labels, sets)
        self.bad_labels += bad.sum()
        return clean

    def _tally(self, sets: Tensor, labels: Tensor, cells: Tensor) -> None:
        covered = sets.gather(1, labels[:, None])[:, 0].long()
        self.counts.index_add_(1, cells, torch.stack([covered, torch.ones_like(covered)]))

    def _check(self) -> None:
        super()._check()
        if self.bad_labels:
            raise ValueError(bad_labels_message("labels", int(self.bad_labels)))
