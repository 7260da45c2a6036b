"""Checking a stream of batches, with one look at the result when the stream ends."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.teacher import TeacherRows
from lightning_semicp.conformal.inputs.tensors import (
    as_labels,
    as_outputs,
    as_tensor,
    bad_labels_message,
    batches_of,
)
from lightning_semicp.conformal.runtime.devices import device_of
from lightning_semicp.conformal.runtime.processes import ALONE, ProcessGroup
from lightning_semicp.serving import inputs
from lightning_semicp.serving.groups import as_keys


class NoLabelsError(ValueError):
    """There is nothing to calibrate on, though more batches might have had something."""


def no_labels_error() -> NoLabelsError:
    return NoLabelsError(
        "There are no labeled rows, and no rows give no threshold. Label 20 or more."
    )


class Batch(NamedTuple):
    """What one forward pass gives, in any form that `inputs` accepts."""

    outputs: Any
    labels: Any = None
    groups: Any = None
    features: Tensor | None = None
    source: Any = None  # the loader's own batch
    teacher: Any = None
    mask: Any = None  # the positions or rows that count
    categories: Tensor | None = None  # if they are known already
    inputs: Any = None  # the model's, for pictures of examples


def batches_with(
    outputs: Any,
    name: str,
    groups: Any,
    features: Any = None,
    teacher: Any = None,
    mask: Any = None,
) -> Iterator[Batch]:
    """The batches of `outputs`, each with its slice of the others, which are for all rows."""
    opinions = None if teacher is None else TeacherRows("unlabeled_teacher", teacher)
    keys = None if groups is None else as_keys(name, groups)
    start = 0
    for part in () if outputs is None else batches_of(outputs):
        part = as_tensor("unlabeled_logits", inputs.logits_of(part))
        rows = slice(start, start := start + (len(part) if part.ndim else 1))
        yield Batch(
            part,
            groups=keys and keys[rows],
            features=None if features is None else features[rows],
            mask=None if mask is None else mask[rows],
            teacher=opinions and opinions.take(rows.stop - rows.start),
        )
    if mask is not None and len(mask) != start:
        raise ValueError(f"`unlabeled_mask` has {len(mask)} entries for {start} unlabeled rows.")
    if opinions is not None:
        opinions.close()
    if keys is not None and len(keys) != start:
        raise ValueError(f"`{name}` has {len(keys)} entries, but there are {start} unlabeled rows.")


def with_device(batches: Iterator[Batch], *others: Any) -> tuple[torch.device, Iterator[Batch]]:
    """Where to work on `batches` and `others`, judged by the first batch, and all the batches."""
    head = list(islice(batches, 1))
    return device_of(*(batch.outputs for batch in head), *others), chain(head, batches)


class Reader:
    """Cleans batches and counts their faults on their own device."""

    def __init__(
        self, name: str, probs: bool, num_classes: int | None = None, labels_name: str = "labels"
    ) -> None:
        self.name, self.labels_name, self.probs = name, labels_name, probs
        self.num_classes = num_classes
        self.rows = 0
        self._counts: dict[str, Tensor] = {}

    def outputs(self, value: Any) -> Tensor:
        x = self.unscanned_outputs(value)
        self.scan(x.amax(1))
        return x

    def scan(self, per_row: Tensor) -> None:
        """Take a number for each row [B] that is finite unless the row has no softmax."""
        self._count("no softmax", ~per_row.isfinite())

    def unscanned_outputs(self, value: Any) -> Tensor:
        """`outputs` for a caller who passes over all values anyway, and will call `scan`."""
        x = as_outputs(self.name, value, self.probs, self.num_classes)
        self.num_classes = x.shape[1]
        self.rows += len(x)
        self._count("not probs", ~inputs.are_probs(x if self.probs else x[: inputs.SAMPLE]))
        if x.shape[1] == 2:
            self._count("small logit", inputs.is_small_logit(x))
        return x

    def labels(self, value: Any, x: Tensor) -> Tensor:
        labels, invalid = as_labels(self.labels_name, value, x)
        self._count("bad labels", invalid)
        return labels

    def _count(self, fault: str, rows: Tensor) -> None:
        self._counts[fault] = rows.sum() + self._counts.get(fault, 0)

    def close(self, processes: ProcessGroup = ALONE) -> None:
        """Raise for any process's faults, and learn the total of rows and the class count."""
        counts = {fault: int(count) for fault, count in self._counts.items()}
        shares = processes.gather((self.rows, self.num_classes, counts))
        self.rows = sum(rows for rows, _, _ in shares)
        widths = sorted({width for _, width, _ in shares if width is not None})
        if len(widths) > 1:
            raise ValueError(f"`{self.name}` has unequal class counts across processes: {widths}.")
        self.num_classes = widths[0] if widths else None

        def total(fault: str) -> int:
            return sum(share.get(fault, 0) for _, _, share in shares)

        if count := total("no softmax"):
            raise inputs.no_softmax_error(self.name, count, self.rows)
        if count := total("bad labels"):
            raise ValueError(bad_labels_message(self.labels_name, count, self.num_classes))
        if self.probs and (count := total("not probs")):
            raise inputs.not_probs_error(self.name, count, self.rows)
        suspect = not total("not probs") or total("small logit") == self.rows >= inputs.SAMPLE
        if not self.probs and self.rows and suspect and processes.rank == 0:
            inputs.warn_of_probs(self.name)
