"""The metrics' arithmetic, on counts [2, cells] of covered rows and of all rows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_semicp.conformal.inputs.positions import VOID, dense_labels
from lightning_semicp.conformal.inputs.tensors import as_labels, as_tensor
from lightning_semicp.conformal.runtime.devices import off_mps
from lightning_semicp.serving.layout import Layout


def as_sets(value: Any) -> tuple[Tensor, Tensor]:
    """Sets as bool, and how many entries were neither 0 nor 1."""
    sets = as_tensor("sets", value)
    if sets.dtype == torch.bool:
        return sets, sets.new_zeros((), dtype=torch.long)
    return sets != 0, ((sets != 0) & (sets != 1)).sum()


def as_rows(sets: Tensor, layout: Layout) -> Tensor:
    """The sets [R, K] of all positions."""
    if sets.ndim != 2 and layout.class_dim is None:
        raise ValueError(
            f"`sets` must be bool [B, K], as `predict` returns, but has shape {list(sets.shape)}. "
            "For sets by pixel or token, give the metric `class_dim`."
        )
    return sets if sets.ndim == 2 else layout.classes_last("sets", sets).flatten(0, -2)


class Labels(NamedTuple):
    values: Tensor  # classes [R]; if multi-label, whether each [R, K] is true
    counted: Tensor  # [R]
    bad: Tensor  # how many counted ones are no class


def labels_for(sets: Tensor, labels: Any, layout: Layout, ignore_index: int | None) -> Labels:
    """The labels of `as_rows(sets)`."""
    if not layout.dense:
        counted = counted_rows(labels, sets, ignore_index)
        classes, bad = as_labels("labels", labels, sets)
        return Labels(classes, counted, (bad & counted).sum())
    values, bad = dense_labels(labels, sets, layout, ignore_index)
    values = values.flatten(0, 1)
    if layout.multilabel:
        return Labels(values == 1, (values != VOID).any(1), bad.sum())
    return Labels(values.clamp(min=0), values != VOID, bad.sum())


def counted_rows(labels: Any, sets: Tensor, ignore_index: int | None) -> Tensor:
    """Whether each plain row [B] counts."""
    every = sets.new_ones(len(sets))
    if ignore_index is None or labels is None:
        return every
    labels = as_tensor("labels", labels).to(sets.device)
    return labels.flatten() != ignore_index if labels.numel() == len(sets) else every


def coverages(counts: Tensor) -> Tensor:
    """The coverage of each cell that has rows, in float64; a lone NaN if none has."""
    counts = off_mps(counts).double()
    covered, rows = counts[0], counts[1]
    return covered[rows > 0] / rows[rows > 0] if rows.any() else covered.new_full((1,), torch.nan)


def signed_gaps(counts: Tensor, alpha: float) -> Tensor:
    """Coverage minus the target in points, for each cell that has rows.

    >>> signed_gaps(torch.tensor([[8, 0, 10], [10, 0, 10]]), 0.1).round().tolist()
    [-10.0, 10.0]
    """
    return 100 * (coverages(counts) - (1 - alpha))
