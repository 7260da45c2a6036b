"""Telling a list of batches from a list with one item for each sentence or image.

The reading under which the first item suits its labels, or the number of classes, is taken.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.pieces import Pieces, Portions, in_batches, is_one_array
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.tasks.base import Task


def example_batches(
    task: Task, outputs: Pieces, companion: Any, num_classes: int | None
) -> Iterator[Batch]:
    """Whole examples. The `companion` is their mask if `num_classes` is known, else labels."""
    field, name = ("labels", "labels") if num_classes is None else ("mask", "unlabeled_mask")
    one_each = _are_examples(task, outputs, companion if field == "labels" else None, num_classes)
    batches = (item[None] for item in outputs) if one_each else outputs
    if companion is None:
        return in_batches(batches, {})
    nested = is_nested(companion) and not one_each
    others = Pieces(name, companion, whole=nested or is_one_array(companion, row_dims=0))
    if not others.whole and (one_each or _lacks_examples(others.first, outputs.first)):
        return in_batches(batches, {field: Portions(name, (item[None] for item in others))})
    return in_batches(batches, {field: Portions(name, others)})


def is_nested(value: Any) -> bool:
    """Whether `value` is a list of numbers, or of such lists."""
    while isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        value = value[0]
    return isinstance(value, list | tuple) and bool(value) and np.isscalar(value[0])


def _are_examples(task: Task, outputs: Pieces, labels: Any, num_classes: int | None) -> bool:
    first, class_dim = outputs.first, task.layout.class_dim
    if outputs.whole or first is None or class_dim is None:
        return False
    if first.ndim == 2 and class_dim != 1:  # a sentence [T, K]; as a batch it has no positions
        return True
    for_batch = for_example = None
    if isinstance(labels, Tensor | np.ndarray) and labels.ndim:
        for_batch, for_example = labels[: len(first)], labels[:1]
    elif isinstance(labels, Sequence) and labels:
        for_batch, for_example = labels[0], as_tensor("labels", labels[0])[None]
    as_batch = _suits(task, Batch(first, for_batch), num_classes)
    as_example = _suits(task, Batch(first[None], for_example), num_classes)
    like_an_image = class_dim == 1 and first.ndim == 3 and len(first) < first.shape[1]
    if as_batch and as_example and like_an_image and for_batch is not None:
        raise ValueError(
            f"An item of shape {list(first.shape)} may be one image or a batch. Give each image a "
            "first dimension with `image[None]`. If they are batches, wrap the lists in `iter`."
        )
    return as_example and not as_batch


def _suits(task: Task, batch: Batch, num_classes: int | None) -> bool:
    try:
        invalid = task.read(batch, num_classes).invalid
    except ValueError:
        return False
    return invalid is None or not invalid.any()


def _lacks_examples(item: Tensor | None, batch: Tensor | None) -> bool:
    """Whether `item` holds the class indices, or the mask, of one example of `batch`."""
    return item is not None and batch is not None and item.ndim == batch.ndim - 2
