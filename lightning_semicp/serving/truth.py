"""How many of each example's true labels its sets hold, in NumPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .class_names import with_indices
from .inputs import as_array
from .layout import Layout


def hits_by_example(
    sets: np.ndarray,
    labels: Any,
    layout: Layout,
    ignore_index: int | None,
    class_names: Sequence[str] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The covered true labels [B], and all true labels [B]. Labels are read as in calibration."""
    if class_names is not None and not layout.multilabel:
        labels = with_indices(labels, class_names)
    given, axis = as_array("labels", labels).astype(np.float64), layout.axis("sets", sets.shape)
    given = np.expand_dims(given, axis) if given.ndim == sets.ndim - 1 else given
    classes, widths = sets.shape[axis], (sets.shape[axis], *(() if layout.multilabel else (1,)))
    if given.shape not in [
        (*sets.shape[:axis], width, *sets.shape[axis + 1 :]) for width in widths
    ]:
        raise ValueError(
            f"`labels` has shape {list(np.shape(labels))}, which does not suit sets of shape "
            f"{list(sets.shape)}."
        )
    members, given = np.moveaxis(sets, axis, -1), np.moveaxis(given, axis, -1)
    marked = given == (math.nan if ignore_index is None else ignore_index)
    if layout.multilabel:
        true, valid = (given == 1) & ~marked, (given == 0) | (given == 1) | marked
    elif given.shape[-1] == 1:
        true = (given == np.arange(classes)) & ~marked
        valid = true.any(-1, keepdims=True) | marked
    else:
        hot = given == 1
        fewest = int(ignore_index is None)  # a row of zeros is an ignored one
        valid = (hot | (given == 0) | marked).all(-1) & (hot.sum(-1) <= 1) & (hot.sum(-1) >= fewest)
        true = hot & (np.arange(classes) != ignore_index)
    if not valid.all():
        wanted = "0 or 1" if layout.multilabel else f"a class from 0 to {classes - 1}"
        raise ValueError(f"`labels` has {np.count_nonzero(~valid)} entries that are not {wanted}.")
    within = tuple(range(1, sets.ndim))
    return (true & members).sum(within), true.sum(within)
