"""Labels that name one class: by its index, its name, or a one-hot row."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from lightning_semicp.serving.messages import listed

VOID = -1  # the label of a row or position that does not count


class NoLabelsError(ValueError):
    """There is nothing to calibrate on, though more batches might have had something."""


def widened(labels: Tensor) -> Tensor:
    """In a type that holds any mark, since bytes would wrap -100 around to 156."""
    return labels if labels.is_floating_point() else labels.long()


def class_indices(labels: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    """The classes [...] in indices [..., 1] or one-hot rows [..., K], and which are valid.

    Invalid labels become 0 and are not refused, because looking would wait for the device.
    """
    if labels.shape[-1] > 1:
        hot = labels == 1
        index = hot.byte().argmax(-1)
        valid = (hot.sum(-1) == 1) & (hot | (labels == 0)).all(-1)
    else:
        index = labels[..., 0].long()
        valid = (index == labels[..., 0]) & (index >= 0) & (index < num_classes)
    return index * valid, valid


def with_indices(labels: Any, class_names: Sequence[str]) -> Any:
    """`labels` in the same arrangement, with each name replaced by its class's index.

    >>> with_indices([["dog", "cat"], ["cat"]], ["cat", "dog"])
    [[1, 0], [0]]
    """
    counts = Counter(class_names)
    indices = {name: index for index, name in enumerate(class_names)}

    def replaced(value: Any) -> Any:
        if isinstance(value, str | bytes):
            name = value.decode() if isinstance(value, bytes) else value
            if counts[name] != 1:
                raise ValueError(
                    f"The label {name!r} must stand once in `class_names`: {listed(class_names)}."
                )
            return indices[name]
        if isinstance(value, list | tuple):
            return [replaced(part) for part in value]
        if isinstance(value, Iterator):
            return map(replaced, value)
        is_array = hasattr(value, "__array__") and not isinstance(value, Tensor)
        if is_array and (array := np.asarray(value)).dtype.kind in "USO":
            return np.array(replaced(array.tolist()))
        return value

    return replaced(labels)
