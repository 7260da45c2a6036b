"""SemiCPModule's loss and accuracy, for each layout of outputs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, pad

from lightning_semicp.conformal.inputs.positions import VOID, dense_labels
from lightning_semicp.conformal.settings import Settings

_IGNORED = -100  # the label that `cross_entropy` leaves out


class Fit(NamedTuple):
    loss: Tensor
    accuracy: Tensor
    decisions: Tensor  # that count


def fit_of(logits: Tensor, labels: Any, settings: Settings) -> Fit:
    """Means over the decisions that count; 0 if there are none."""
    if settings.layout.dense:
        labels, bad = dense_labels(labels, logits, settings.layout, settings.ignore_index)
        logits = settings.layout.classes_last("logits", logits).flatten(0, -2)
        if settings.multilabel:
            return _of_sigmoids(logits.flatten(), labels.flatten(), bad.any())
        # A label that is no class stays out of range, for `cross_entropy` to refuse.
        labels = labels.where(labels != VOID, _IGNORED).where(~bad, 2 + logits.shape[1]).flatten()
    if logits.ndim == 1 or logits.shape[1] == 1:
        logits = pad(logits.reshape(-1, 1), (1, 0))
    labels = classes = torch.as_tensor(labels, device=logits.device)
    if labels.shape == logits.shape:  # probabilities
        labels, classes = labels.float(), labels.argmax(1)
    else:
        labels = classes = (labels.squeeze(1) if labels.ndim == 2 else labels).long()
        if settings.ignore_index is not None and not settings.layout.dense:
            labels = classes = labels.where(labels != settings.ignore_index, _IGNORED)
    losses = cross_entropy(logits, labels, reduction="none")
    return _means(losses, logits.argmax(1) == classes, classes != _IGNORED)


def _of_sigmoids(logits: Tensor, labels: Tensor, invalid: Tensor) -> Fit:
    if invalid:
        raise ValueError("With `multilabel=True`, labels must hold 0 or 1 for each output.")
    true = labels == 1
    losses = binary_cross_entropy_with_logits(logits, true.to(logits.dtype), reduction="none")
    return _means(losses, (logits > 0) == true, labels != VOID)


def _means(losses: Tensor, right: Tensor, counted: Tensor) -> Fit:
    count = counted.sum()
    total = losses.where(counted, 0).sum(dtype=torch.promote_types(losses.dtype, torch.float32))
    return Fit(total / count.clamp(min=1), (right & counted).sum() / count.clamp(min=1), count)
