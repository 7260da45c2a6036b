"""Every labeled decision of a stream as plain rows, for judging sets. Nothing is sampled here."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.positions import VOID, counted_rows, positions_of
from lightning_semicp.conformal.inputs.reader import Batch, Reader
from lightning_semicp.conformal.inputs.tensors import bad_labels_message
from lightning_semicp.conformal.runtime.processes import ProcessGroup

if TYPE_CHECKING:
    from lightning_semicp.conformal.settings import Settings

_ELEMENTS = 2**22  # logits in a slice of an example


class DecisionReader:
    """Checks batches, and leaves out what does not count."""

    def __init__(self, role: str, settings: "Settings", num_classes: int | None) -> None:
        self._settings, self._num_classes = settings, num_classes
        width = None if settings.multilabel else num_classes
        self._reader = Reader(f"{role}_logits", settings.scorer.probs, width, f"{role}_labels")
        self._totals = torch.zeros(4, dtype=torch.float64)

    def rows(self, batch: Batch) -> Iterator[Batch]:
        """Outputs [R, K] with labels [R], or with labels [R, K] of 0, 1 and VOID if multi-label."""
        if not self._settings.layout.dense:
            batch = counted_rows(batch, self._settings.ignore_index)
            yield self._checked(batch)
            return
        x, counted, labels, bad, _ = positions_of(
            self._reader.name, batch, self._settings, self._num_classes
        )
        if labels is not None:
            sizes = (labels == 1 if self._settings.multilabel else labels != VOID).flatten(1).sum(1)
            totals = [(labels != VOID).flatten(1).any(1).sum(), sizes.sum(), (sizes**2).sum(), bad]
            self._totals += torch.tensor([int(total) for total in totals], dtype=torch.float64)
        counted = torch.ones_like(x[..., 0], dtype=torch.bool) if counted is None else counted
        for part in counted.nonzero().split(1 + _ELEMENTS // x.shape[2]):
            where = part.unbind(1)
            yield self._checked(Batch(x[where], None if labels is None else labels[where]))

    def _checked(self, batch: Batch) -> Batch:
        if self._settings.multilabel:
            self._reader.outputs(batch.outputs.flatten())
            wide = torch.promote_types(batch.outputs.dtype, torch.float32)
            return batch._replace(outputs=batch.outputs.to(wide))
        x: Tensor = self._reader.outputs(batch.outputs)
        labels = None if batch.labels is None else self._reader.labels(batch.labels, x)
        return batch._replace(outputs=x, labels=labels)

    def close(self, processes: ProcessGroup) -> tuple[int, float]:
        """All processes' examples, and how many of equal size they are as good as (Kish, 1965)."""
        self._reader.close(processes)
        if not self._settings.layout.dense:
            return self._reader.rows, self._reader.rows
        examples, size, squares, bad = processes.sum(self._totals).tolist()
        if bad:
            name, multilabel = self._reader.labels_name, self._settings.multilabel
            raise ValueError(bad_labels_message(name, int(bad), self._num_classes, multilabel))
        return (int(examples), size**2 / squares) if size else (0, 0)
