"""Groups: names that the user gives, or the nearest centroid of a layer's features."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_semicp.conformal.clusters import nearest_centroid
from lightning_semicp.conformal.inputs import as_tensor
from lightning_semicp.conformal.runtime.devices import exact

Key = int | str


@dataclass(frozen=True)
class Centroids:
    """Groups found by k-means on the output of a layer."""

    layer: str
    centers: Tensor  # [groups, D]

    def assign(self, features: Any) -> Tensor:
        """Each row's group [B], given the layer's output."""
        rows = pooled(as_tensor("features", features))
        if rows.shape[1] != self.centers.shape[1]:
            raise ValueError(
                f"`features` has {rows.shape[1]} values a row, but the groups were found on "
                f"{self.centers.shape[1]}, from the layer {self.layer!r}."
            )
        return nearest_centroid(exact(rows), self.centers)


def pooled(features: Tensor) -> Tensor:
    """One vector a row [B, D]: the mean over the tokens of [B, T, D] or pixels of [B, D, H, W]."""
    if features.ndim < 3:
        return features[:, None] if features.ndim == 1 else features
    return features.mean(1) if features.ndim == 3 else features.flatten(2).mean(2)


def as_keys(name: str, groups: Any, rows: int | None = None) -> list[Key]:
    """One integer or string a row.

    >>> as_keys("groups", torch.tensor([[2.0], [0.0]]))
    [2, 0]
    """
    if groups is None:
        raise ValueError(f"`condition='group'` needs `{name}`: one integer or string a row.")
    array = np.array(groups.tolist() if hasattr(groups, "tolist") else groups, dtype=object)
    if array.ndim == 0 or array.size != len(array) or rows not in (None, len(array)):
        raise ValueError(
            f"`{name}` must hold one group for each {'row' if rows is None else f'of {rows} rows'}"
            f", but has shape {list(array.shape)}."
        )
    return [_as_key(name, key) for key in array.ravel()]


def _as_key(name: str, key: Any) -> Key:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, int | float | np.number | np.bool_ | Tensor) and float(key).is_integer():
        return int(key)
    raise TypeError(f"`{name}` must hold integers or strings, but holds {key!r}.")


def sorted_keys(keys: set[Key]) -> tuple[Key, ...]:
    if len({type(key) for key in keys}) > 1:
        raise TypeError("The groups mix integers and strings. Use one kind for all rows.")
    return tuple(sorted(keys))


class GroupIndex:
    """Numbers groups as they first appear."""

    def __init__(self, keys: Sequence[Key] = ()) -> None:
        self.numbers = {key: number for number, key in enumerate(keys)}

    def add(self, keys: Sequence[Key]) -> Tensor:
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in keys]
        return torch.tensor(numbers, dtype=torch.long)

    def find(self, keys: Sequence[Key]) -> Tensor:
        """Each key's number, or -1."""
        return torch.tensor([self.numbers.get(key, -1) for key in keys], dtype=torch.long)


def find_on_device(groups: Tensor, keys: Sequence[Key]) -> Tensor:
    """Like `GroupIndex.find`, without leaving the device. Numbers stand in for string keys."""
    known = list(range(len(keys))) if isinstance(keys[0], str) else list(keys)
    hits = (groups.reshape(-1, 1) == torch.tensor(known, device=groups.device)).long()
    return hits.argmax(1) + hits.sum(1) - 1
