"""A batch's outputs and labels by example and position, whatever their layout."""

import math
from collections.abc import Iterable, Iterator
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.conformal.inputs.tensors import as_labels, as_tensor
from lightning_semicp.serving.groups import as_keys
from lightning_semicp.serving.inputs import check_width, logits_of
from lightning_semicp.serving.layout import Layout

if TYPE_CHECKING:
    from lightning_semicp.conformal.settings import Settings

VOID = -1  # the label of a position that does not count
_BATCH_ELEMENTS = 2**24  # in a slice of one large array


class Positions(NamedTuple):
    """`B` examples of `P` positions. Labels are [B, P], or 0 and 1 [B, P, K] if multi-label."""

    x: Tensor  # [B, P, K], a view of the outputs where possible
    counted: Tensor | None  # [B, P]; None for all
    labels: Tensor | None
    bad_labels: Tensor | int
    shape: tuple[int, ...]  # of one example's positions


def positions_of(
    name: str, batch: Batch, settings: "Settings", num_classes: int | None
) -> Positions:
    layout = settings.layout
    outputs = as_tensor(name, logits_of(batch.outputs))
    last = layout.classes_last(name, outputs)
    check_width(name, outputs.shape, last.shape[-1], num_classes, layout.multilabel)
    shape = tuple(last.shape[1:-1])
    x, counted = last.reshape(len(last), math.prod(shape), last.shape[-1]), None
    if batch.mask is not None:
        mask = as_tensor("unlabeled_mask", batch.mask).to(x.device)
        if mask.shape != last.shape[:-1]:
            raise ValueError(
                f"`unlabeled_mask` must have the shape {list(last.shape[:-1])}, that of `{name}` "
                f"without its classes, but has {list(mask.shape)}."
            )
        counted = mask.reshape(x.shape[:2]) != 0
    if batch.labels is None:
        return Positions(x, counted, None, 0, shape)
    labels, bad = dense_labels(batch.labels, outputs, layout, settings.ignore_index)
    if counted is not None:
        own = counted[..., None] if layout.multilabel else counted
        labels, bad = labels.where(own, VOID), bad & own
    counted = (labels != VOID).any(2) if layout.multilabel else labels != VOID
    return Positions(x, counted, labels, bad.sum(), shape)


def dense_labels(
    value: Any, outputs: Tensor, layout: Layout, ignore_index: int | None
) -> tuple[Tensor, Tensor]:
    """Labels as in `Positions`, for outputs or sets as they came, and which are invalid."""
    labels, axis = (
        as_tensor("labels", value).to(outputs.device),
        layout.axis("labels", outputs.shape),
    )
    wanted = [size for dim, size in enumerate(outputs.shape) if dim != axis or layout.multilabel]
    by_class = labels.ndim == outputs.ndim  # one-hot, or with a class dimension of length 1
    found = [
        size
        for dim, size in enumerate(labels.shape)
        if dim != axis or not by_class or layout.multilabel
    ]
    if found != wanted:
        smaller = len(found) == len(wanted) > 2 and found[0] == wanted[0] and found > wanted
        raise ValueError(
            f"The labels have shape {list(labels.shape)}, but outputs of shape "
            f"{list(outputs.shape)} need {wanted}."
            + " Upsample the logits to the labels' size, as `F.interpolate` does."
            * smaller
        )
    size = (len(outputs), math.prod(outputs.shape[1:]) // outputs.shape[axis])
    labels = layout.classes_last("labels", labels) if by_class else labels[..., None]
    labels = labels.reshape(*size, labels.shape[-1])
    # A wider type, since bytes would wrap -100 around to 156.
    wide = labels if labels.is_floating_point() else labels.long()
    void = (
        torch.zeros_like(labels, dtype=torch.bool) if ignore_index is None else wide == ignore_index
    )
    if layout.multilabel:
        return (labels == 1).long().where(~void, VOID), (labels != 0) & (labels != 1) & ~void
    blank = void.new_zeros(()).expand(math.prod(size), max(2, outputs.shape[axis]))
    index, bad = as_labels("labels", wide.flatten(0, 1), blank)
    void = void.all(2)
    return index.reshape(size).where(~void, VOID), bad.reshape(size) & ~void


def counted_rows(batch: Batch, ignore_index: int | None) -> Batch:
    """A batch of plain rows, without those that its mask or `ignore_index` leaves out."""
    if batch.mask is not None:
        keep = as_tensor("unlabeled_mask", batch.mask).flatten() != 0
    elif ignore_index is not None and batch.labels is not None:
        labels = torch.atleast_1d(as_tensor("labels", batch.labels))
        keep = (
            (labels.double().cpu() != ignore_index).reshape(len(labels), -1).any(1)
            if len(labels)
            else labels.bool()
        )
    else:
        return batch
    if keep.all() and batch.mask is None:
        return batch

    def kept(name: str, value: Any) -> Any:
        rows = None if value is None else torch.atleast_1d(as_tensor(name, logits_of(value)))
        if rows is not None and len(rows) != len(keep):
            raise ValueError(
                f"There are {len(rows)} rows of {name}, but labels or a mask for {len(keep)}."
            )
        return None if rows is None else rows[keep.to(rows.device)]

    groups = None if batch.groups is None else as_keys("groups", batch.groups, len(keep))
    fields = {
        name: kept(name, getattr(batch, name))
        for name in ("outputs", "labels", "features", "teacher")
    }
    return Batch(**fields, groups=groups and list(compress(groups, keep.tolist())))


def example_batches(outputs: Any, field: str, companion: Any) -> Iterator[Batch]:
    """Batches of whole examples, each with its part of the `companion`, its labels or its mask.

    Either may be one array for all examples, or an iterable of batches of any sizes.
    """
    name = {"labels": "labels", "mask": "unlabeled_mask"}[field]
    whole = (
        as_tensor(name, companion) if companion is not None and _is_whole(companion, 0) else None
    )
    parts = iter(companion) if companion is not None and whole is None else None
    start = 0
    for batch in () if outputs is None else _slices(outputs, sliced=parts is None):
        rows = slice(start, start := start + len(batch))
        own = whole[rows] if whole is not None else parts and next(parts, ())
        if own is not None and len(own) != len(batch):
            raise ValueError(f"`{name}` must come in the batches of the logits, or in one array.")
        yield Batch(batch, labels=own) if field == "labels" else Batch(batch, mask=own)
    if (whole is not None and len(whole) != start) or (parts and next(parts, None) is not None):
        raise ValueError(f"`{name}` has more examples than the {start} of the logits.")


def _is_whole(value: Any, most_dims: int) -> bool:
    """Whether `value` is one array, or a list of numbers or of rows, and not a list of batches."""
    if isinstance(value, list | tuple) and value:
        first = logits_of(value[0])
        return not isinstance(first, Tensor | np.ndarray) or first.ndim <= most_dims
    return hasattr(value, "__array__") or not isinstance(value, Iterable)


def _slices(outputs: Any, sliced: bool) -> Iterator[Tensor]:
    outputs = logits_of(outputs)
    for batch in [outputs] if _is_whole(outputs, 1) else outputs:
        single = (
            isinstance(batch, list | tuple) and len(batch) == 1 and isinstance(batch[0], Tensor)
        )
        x = torch.atleast_1d(as_tensor("logits", logits_of(batch[0] if single else batch)))
        yield from x.split(1 + _BATCH_ELEMENTS // max(1, x[:1].numel())) if sliced else [x]
