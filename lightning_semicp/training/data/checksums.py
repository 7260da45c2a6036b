"""Checksums that tell whether two processes hold the same data."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_semicp.training.data.isolation import variant, with_fixed_randomness

_DEPTH = 6  # of nested containers, beyond which an object is not looked into


def dataset_checksums(loader: DataLoader[Any]) -> tuple[int, list[Any] | None]:
    """What equal datasets have in common: their length and, unless it is random, some content."""
    size = len(loader.dataset)  # type: ignore[arg-type]
    init = loader.worker_init_fn
    seeds_by_rank = "pl_worker_init" in repr(init)
    probe = variant(
        loader,
        batch_sampler=[[0, size // 2, size - 1]] if size else [],
        collate_fn=_item_checksums,
        num_workers=min(1, loader.num_workers),
        worker_init_fn=None if seeds_by_rank else init,
    )
    first, second = (list(with_fixed_randomness(probe)) for _ in range(2))
    return size, first if first == second else None


def _item_checksums(items: Any) -> list[int]:
    return [zlib.crc32(leaf.tobytes()) for leaf in _leaves(items)]


class StreamChecksums(NamedTuple):
    batches: int
    order: int  # a checksum of the rows in their order
    contents: int  # and in any order
    repeatable: bool  # whether a second pass starts as the first did

    @classmethod
    def of(cls, first_pass: Iterable[Any], second_pass: Iterable[Any]) -> "StreamChecksums":
        batches = order = contents = 0
        head: list[list[int]] = []
        for sums in map(_row_checksums, first_pass):
            head = head or [sums]
            batches, contents = batches + 1, contents + sum(sums)
            order = zlib.crc32(np.array(sums).tobytes(), order)
        again = list(map(_row_checksums, islice(second_pass, 1)))
        if head and not (again and head[0]):
            raise ValueError(
                "To share a stream among processes, it must be readable twice and hold tensors, "
                "numbers or strings. Make `__iter__` start afresh, or use a map-style dataset."
            )
        return cls(batches, order, contents, again == head)


def _row_checksums(batch: Any) -> list[int]:
    return [zlib.crc32(row.tobytes()) for leaf in _leaves(batch) for row in leaf[..., None]]


def _leaves(value: Any, depth: int = _DEPTH) -> Iterator[np.ndarray]:
    """The numbers and strings in a row or a batch, as arrays."""
    if isinstance(value, Tensor):
        yield (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    elif isinstance(value, int | float | str | bytes) or hasattr(value, "__array_interface__"):
        if (array := np.asarray(value)).dtype != object:
            yield array
    elif depth:
        for part in _parts(value):
            yield from _leaves(part, depth - 1)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    return (value if isinstance(value, Mapping) else getattr(value, "__dict__", {})).values()
