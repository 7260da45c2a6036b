"""What the metrics share: integer states, and input checks that wait until `compute`."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_semicp.conformal.inputs.tensors import as_labels, bad_labels_message
from lightning_semicp.metrics.functional import as_sets, counted_rows
from lightning_semicp.serving import checks


class SetMetric(Metric):
    """Counts rows and faults. Looking at the faults in `update` would stall a GPU.

    States are replaced and never changed in place, which a state made in inference mode forbids.

    Args:
        ignore_index: Rows with this label are left out.
        **kwargs: Those of any torchmetrics `Metric`.
    """

    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0
    bad_entries: Tensor

    def __init__(self, *, ignore_index: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.ignore_index = checks.optional_integer("ignore_index", ignore_index)
        self._value_type = torch.float32
        self._add_counts("bad_entries")
        # A `MetricCollection` merges metrics whose states have equal names and, after one batch,
        # equal values. So metrics that may count differently later have states of other names.
        if ignore_index is not None:
            self._add_counts(f"ignoring_{ignore_index}".replace("-", "minus_"))

    def compute(self) -> Tensor:
        self._check()
        return self._value().to(self._value_type).to(self.device)

    def set_dtype(self, dst_type: str | torch.dtype) -> "SetMetric":
        """Set the type of the value. The counts stay integers, and so stay exact."""
        self._value_type = torch.zeros(()).type(dst_type).dtype
        return self

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one value or a list of them, by default `compute()`; gives the figure and axes."""
        return self._plot(val, ax)

    def _add_counts(self, name: str, *shape: int) -> None:
        self.add_state(name, torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")

    def _sets(self, sets: Any) -> Tensor:
        clean, bad = as_sets(sets)
        self.bad_entries = self.bad_entries + bad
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


class CoverageMetric(SetMetric):
    """Counts covered rows and all rows in each of several cells of one `kind`."""

    __jit_unused_properties__: ClassVar[list[str]] = [*Metric.__jit_unused_properties__, "counts"]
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

    def _tally(self, sets: Tensor, labels: Any, cells: Tensor | None) -> None:
        """Count the rows in their `cells` [B], or with None in their labels' cells."""
        counted = counted_rows(labels, sets, self.ignore_index)
        labels, bad = as_labels("labels", labels, sets)
        self.bad_labels = self.bad_labels + (bad & counted).sum()
        covered = sets.gather(1, labels[:, None])[:, 0] & counted
        rows = torch.stack([covered, counted]).long()
        setattr(
            self, self._state, self.counts.index_add(1, labels if cells is None else cells, rows)
        )

    def _check(self) -> None:
        super()._check()
        if self.bad_labels:
            raise ValueError(bad_labels_message("labels", int(self.bad_labels)))
