"""Which positions of a batch are padding, as far as the batch tells."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.training.data.batches import inputs_of, labels_of


def masked(batches: Iterable[Batch], settings: Settings) -> Iterator[Batch]:
    """The batches with a mask, from their `attention_mask` and their ignored dummy labels."""
    for batch in batches:
        yield batch if settings.class_dim is None else batch._replace(mask=_mask(batch, settings))


def _mask(batch: Batch, settings: Settings) -> Tensor | None:
    outputs = settings.layout.classes_last("logits", as_tensor("logits", batch.outputs))
    shape, masks = outputs.shape[:-1], []
    for holder in (batch.source, inputs_of(batch.source)):
        if _fits(found := _entry(holder, "attention_mask"), shape):
            masks.append(found != 0)
    dummies = labels_of(batch.source) if batch.labels is None else None
    if isinstance(dummies, Tensor) and dummies.ndim == outputs.ndim:
        dummies = settings.layout.classes_last("labels", dummies)[..., 0]
    if settings.ignore_index is not None and dummies is not None and _fits(dummies, shape):
        counted = (dummies.long() != settings.ignore_index).reshape(len(dummies), -1)
        # A label that is ignored everywhere only says that the example is unlabeled.
        masks.append((counted | ~counted.any(1, keepdim=True)).reshape(shape))
    return torch.stack([mask.to(outputs.device) for mask in masks]).all(0) if masks else None


def _entry(holder: Any, key: str) -> Any:
    return holder.get(key) if isinstance(holder, Mapping) else getattr(holder, key, None)


def _fits(value: Any, shape: torch.Size) -> bool:
    return isinstance(value, Tensor) and value.shape == shape and value.numel() > 0
