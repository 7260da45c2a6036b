"""Checksums that tell whether two processes hold the same data."""

import random
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor

_DEPTH = 6  # of nested containers, beyond which an object is not looked into


@contextmanager
def fixed_randomness() -> Iterator[None]:
    """Make the CPU's generators the same on every process, and restore them afterwards."""
    with isolate_rng(include_cuda=False):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        yield


def dataset_identity(dataset: Any) -> tuple[int, list[int] | None]:
    """What equal datasets have in common: their length and, unless it is random, some content."""

    def content() -> list[int]:
        with fixed_randomness():
            places = [0, len(dataset) // 2, len(dataset) - 1] if len(dataset) else []
            return [zlib.crc32(leaf.tobytes()) for i in places for leaf in _leaves(dataset[i])]

    first = content()
    return len(dataset), first if first == content() else None


class StreamIdentity(NamedTuple):
    batches: int
    order: int  # a checksum of the rows in their order
    contents: int  # and in any order
    repeatable: bool  # whether a second pass starts as the first did

    @classmethod
    def of(cls, loader: Iterable[Any]) -> "StreamIdentity":
        batches = order = contents = 0
        head: list[list[int]] = []
        with fixed_randomness():
            for sums in map(_row_checksums, loader):
                head = head or [sums]
                batches, contents = batches + 1, contents + sum(sums)
                order = zlib.crc32(np.array(sums).tobytes(), order)
        with fixed_randomness():
            again = list(map(_row_checksums, islice(loader, 1)))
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
