"""Groups: names that the user gives, or the nearest centroid of a layer's features."""

from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .inputs import Array
from .messages import listed, warn

Key = int | str


def as_keys(name: str, groups: Any, rows: int | None = None) -> list[Key]:
    """One integer or string a row.

    >>> as_keys("groups", np.array([[2.0], [0.0]]))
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
    return [key if type(key) in (int, str) else _as_key(name, key) for key in array.ravel()]


def _as_key(name: str, key: Any) -> Key:
    if isinstance(key, str):
        return str(key)
    number = key.item() if hasattr(key, "item") else key
    if isinstance(number, Real) and float(number).is_integer():
        return int(number)  # type: ignore[call-overload, no-any-return]
    raise TypeError(f"`{name}` must hold integers or strings, but holds {key!r}.")


def sorted_keys(keys: Collection[Key]) -> tuple[Key, ...]:
    if len({type(key) for key in keys}) > 1:
        raise TypeError("The groups mix integers and strings. Use one kind for all rows.")
    return tuple(sorted(set(keys)))


def index_among(known: Sequence[Key], keys: Sequence[Key]) -> np.ndarray:
    """Each key's index in `known`, or -1."""
    numbers = {key: number for number, key in enumerate(known)}
    return np.array([numbers.get(key, -1) for key in keys], dtype=np.int64)


def warn_of_unseen(known: Sequence[Key], keys: Sequence[Key], index: np.ndarray) -> None:
    if unseen := list(dict.fromkeys(keys[row] for row in np.flatnonzero(index < 0).tolist())):
        warn(
            f"Groups {listed(unseen)} were not seen in calibration, which had {listed(known)}. "
            "They take the marginal threshold."
        )


def check_grouping(known: Sequence[Key], layer: str | None, groups: Any, features: Any) -> None:
    """Raise unless `groups` or `features` are given just where the calibration needs them."""
    if known and groups is None and (features is None or not layer):
        needed = f"`features`, the output of {layer!r}, or use `wrap`" if layer else "`groups`"
        raise ValueError(f"This calibration has a threshold for each group. Pass {needed}.")
    if not known and (groups is not None or features is not None):
        raise ValueError(
            "Groups were given, but the condition is 'marginal', 'class' or 'cluster'. Leave them "
            "out, or calibrate with `condition='group'`."
        )


def pooled(features: Array) -> Array:
    """One vector a row [B, D]: the mean over the tokens of [B, T, D] or pixels of [B, D, H, W]."""
    if features.ndim < 3:
        return features[:, None] if features.ndim == 1 else features  # type: ignore[no-any-return]
    return features.mean(1 if features.ndim == 3 else tuple(range(2, features.ndim)))  # type: ignore[no-any-return]


def nearest_centroid(points: Array, centroids: Array) -> Array:
    """The index [m] of the centroid nearest to each of `points` [m, D]; both are float64."""
    if points.shape[1] != centroids.shape[1]:
        raise ValueError(
            f"`features` has {points.shape[1]} values a row, but the groups were found on "
            f"{centroids.shape[1]}. Pass the output of the calibration's `group_layer`."
        )
    return ((centroids * centroids).sum(1) - 2 * points @ centroids.T).argmin(1)  # type: ignore[no-any-return]
