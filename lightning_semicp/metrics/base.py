"""What the metrics share: integer states, and input checks that wait until `compute`."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_semicp.conformal.inputs.tensors import bad_labels_message
from lightning_semicp.metrics.functional import Labels, as_rows, as_sets, labels_for
from lightning_semicp.serving import checks
from lightning_semicp.serving.layout import Layout


class SetMetric(Metric):
    """Counts rows and faults. Looking at the faults in `update` would stall a GPU.

    States are replaced and never changed in place, which a state made in inference mode forbids.

    Args:
        ignore_index: Rows with this label are left out.
        class_dim: Where the classes are, in sets for each pixel or token. Each position is a row.
        multilabel: Labels are 0 or 1 for each class, and coverage is that of the true ones.
        **kwargs: Those of any torchmetrics `Metric`.
    """

    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0
    bad_entries: Tensor

    def __init__(
        self,
        *,
        ignore_index: int | None = None,
        class_dim: int | None = None,
        multilabel: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.layout = Layout(class_dim, multilabel)
        self.ignore_index = checks.optional_integer("ignore_index", ignore_index)
        self._value_type = torch.float32
        self._add_counts("bad_entries")
        # A `MetricCollection` merges metrics whose states have equal names and, after one batch,
        # equal values. So metrics that may count differently later have states of other names.
        if ignore_index is not None:
            self._add_counts(f"ignoring_{ignore_index}".replace("-", "minus_"))
        if self.layout.dense:
            self._add_counts(f"layout_{class_dim}_{multilabel}".replace("-", "minus_"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A metric that release 1 pickled lacks these attributes."""
        defaults = {"layout": Layout(), "ignore_index": None, "_value_type": torch.float32}
        super().__setstate__(defaults | state)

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

    def _sets(self, sets: Any) -> tuple[Tensor, Tensor]:
        """The sets in their own shape, and as rows [R, K]."""
        clean, bad = as_sets(sets)
        rows = as_rows(clean, self.layout)
        self.bad_entries = self.bad_entries + bad
        return clean, rows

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

    def _rows(self, sets: Any, labels: Any) -> tuple[Tensor, Labels]:
        whole, rows = self._sets(sets)
        return rows, labels_for(whole, labels, self.layout, self.ignore_index)

    def _tally(self, sets: Tensor, labels: Labels, cells: Tensor | None) -> None:
        """Count the rows in their `cells` [R], or with None in their labels' cells."""
        values, counted, bad = labels
        self.bad_labels = self.bad_labels + bad
        if self.layout.multilabel:
            rows = torch.stack([sets & values, values]).sum(1 if cells is None else 2)
            cells = torch.arange(sets.shape[1], device=sets.device) if cells is None else cells
        else:
            rows = torch.stack([sets.gather(1, values[:, None])[:, 0] & counted, counted]).long()
        counts = self.counts.index_add(1, values if cells is None else cells, rows)
        setattr(self, self._state, counts)

    def _check(self) -> None:
        super()._check()
        if self.bad_labels:
            raise ValueError(
                bad_labels_message("labels", int(self.bad_labels), None, self.layout.multilabel)
            )
