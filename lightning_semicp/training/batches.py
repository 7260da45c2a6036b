"""Finding the inputs, labels and groups in a batch."""

from collections.abc import Mapping
from typing import Any

from lightning_semicp.conformal.layers import GROUP_KEYS, LABEL_KEYS


def inputs_of(batch: Any) -> Any:
    return batch[0] if _has_fields(batch) else batch


def labels_of(batch: Any) -> Any | None:
    return _field(batch, 1, LABEL_KEYS)


def required_labels(batch: Any) -> Any:
    if (labels := labels_of(batch)) is None:
        raise ValueError(
            f"Found no labels in {_describe(batch)}. Give batches as (inputs, labels) or as dicts "
            f"with one of the keys {LABEL_KEYS}, or pass `labels_fn` to the callback."
        )
    return labels


def required_groups(batch: Any) -> Any:
    # The second of two fields is never taken for a group: it could as well be a dummy label.
    if (groups := _field(batch, 2, GROUP_KEYS)) is None:
        raise ValueError(
            f"Found no groups in {_describe(batch)}. Give batches as (inputs, labels, groups) or "
            f"as dicts with one of the keys {GROUP_KEYS}, or pass `groups_fn`, such as "
            "`lambda batch: batch[-1]`. With `group_layer`, the callback finds groups by k-means."
        )
    return groups


def _has_fields(batch: Any) -> bool:
    return isinstance(batch, tuple | list) and len(batch) > 0 and not isinstance(batch[0], str)


def _field(batch: Any, position: int, keys: tuple[str, ...]) -> Any | None:
    if isinstance(batch, Mapping):
        return next((batch[key] for key in keys if key in batch), None)
    return batch[position] if _has_fields(batch) and len(batch) > position else None


def _describe(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a batch with the keys {list(batch)}"
    if _has_fields(batch):
        return f"a batch of {len(batch)} field(s)"
    return f"a batch of type {type(batch).__name__}"
