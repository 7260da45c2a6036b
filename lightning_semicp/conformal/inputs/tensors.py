"""Outputs and labels in the forms that people have them, brought to one form each."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.serving.inputs import as_array, check_width, is_one_sigmoid, logits_of
from lightning_semicp.serving.layout import Layout

_BATCH_ELEMENTS = 2**25  # in a slice of one large array, which may have to be copied
_BATCH_ROWS = 2**18


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        if any(part.ndim > 1 or part.shape != value[0].shape for part in value):
            raise ValueError(
                f"`{name}` must be one tensor, but is {len(value)} of them. Join batches with "
                "`torch.cat`; if a model returns several things, pick the logits with `logits_fn`."
            )
        return torch.stack(value).detach()
    array = as_array(name, value)
    if min(array.strides, default=0) < 0:  # a reversed axis of length 1 counts as contiguous
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about writing to it, which nothing here does
        return torch.from_numpy(array)


def as_outputs(name: str, value: Any, probs: bool, num_classes: int | None = None) -> Tensor:
    """Outputs as float32 or float64 [B, K]. One number a row is a sigmoid's, for two classes.

    >>> as_outputs("probs", [0.25], probs=True).tolist()
    [[0.75, 0.25]]
    """
    x = as_tensor(name, value if isinstance(value, Tensor) else logits_of(value))
    if x.is_complex():
        raise ValueError(f"`{name}` must be real, but has the type {x.dtype}.")
    if x.dtype != torch.float64:
        x = x.float()
    if is_one_sigmoid(name, x.shape, num_classes):
        x = x.reshape(-1, 1)
        x = torch.cat([1 - x, x], 1) if probs else torch.cat([-x, x], 1).clamp(max=0)
    return x.contiguous()


def as_rows(
    name: str, value: Any, probs: bool, num_classes: int, layout: Layout
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Float outputs [R, K] with a row for each position, and a function that lays results out."""
    if not layout.dense:
        return as_outputs(name, value, probs, num_classes), _unchanged
    outputs = as_tensor(name, value if isinstance(value, Tensor) else logits_of(value))
    last = layout.classes_last(name, outputs)
    check_width(name, outputs.shape, last.shape[-1], num_classes, layout.multilabel)
    x = last.reshape(-1, last.shape[-1])
    if not layout.multilabel:
        x = as_outputs(name, x, probs)
    elif x.dtype != torch.float64:
        x = x.float()
    return x, partial(layout.restored, last=last.shape)


def _unchanged(rows: Tensor) -> Tensor:
    return rows


def as_labels(name: str, value: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """Class indices [B] for the rows of `x` [B, K], and a mask [B] of the invalid ones.

    Invalid labels are replaced by 0, not refused, because looking would wait for the device.
    """
    labels = as_tensor(name, value)
    rows, num_classes = x.shape
    if list(labels.shape) not in ([rows], [rows, 1], [rows, num_classes]):
        raise ValueError(
            f"`{name}` must have shape [{rows}], [{rows}, 1] or one-hot [{rows}, {num_classes}] "
            f"to match the {rows} rows of outputs, but has shape {list(labels.shape)}."
        )
    if labels.ndim == 2 and labels.shape[1] > 1:
        hot = labels == 1
        index = hot.long().argmax(1)
        valid = (hot.sum(1) == 1) & (hot | (labels == 0)).all(1)
    else:
        labels = labels.reshape(rows)
        index = labels.long()
        valid = (index >= 0) & (index < num_classes)
        if labels.is_floating_point():
            valid &= labels == labels.round()
    return (index * valid).to(x.device), ~valid.to(x.device)


def bad_labels_message(
    name: str, count: int, num_classes: int | None = None, multilabel: bool = False
) -> str:
    if multilabel:
        return f"`{name}` must hold 0 or 1 for each output, but {count} entries are neither."
    last = "K - 1" if num_classes is None else num_classes - 1
    return (
        f"`{name}` is out of range or not a class in {count} row(s). Labels must be whole numbers "
        f"from 0 to {last}, or one-hot rows; leave out rows marked -1 or -100, or name that mark "
        "as `ignore_index`. If these are regression targets: that task is not supported, only "
        "classification."
    )


def _is_row(item: Any) -> bool:
    return logits_of(item) is item and np.ndim(item) < 2


def batches_of(value: Any) -> Iterator[Any]:
    """The batches in an iterable of batches, or slices of one array, tensor or list of rows."""
    value = logits_of(value)
    if isinstance(value, Tensor | np.ndarray) and value.ndim > 0:
        step = min(_BATCH_ROWS, 1 + _BATCH_ELEMENTS // max(1, math.prod(value.shape[1:])))
        yield from (value[start : start + step] for start in range(0, len(value), step))
    elif isinstance(value, list | tuple) and value and _is_row(value[0]):
        yield value
    elif isinstance(value, Iterable) and not hasattr(value, "__array__"):
        for batch in value:
            single = isinstance(batch, list | tuple) and len(batch) == 1
            yield batch[0] if single and isinstance(batch[0], Tensor) else batch
    else:
        yield value
