"""Telling whether the processes hold copies of one dataset, or shards of it."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import islice
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_semicp.serving.messages import warn
from lightning_semicp.training.data.isolation import variant, with_fixed_randomness
from lightning_semicp.training.replicas import Replicas

_DEPTH = 6  # of nested containers, beyond which an object is not looked into
_PROBES = 8  # items that are compared before all of them are


class Likeness(NamedTuple):
    copies: bool
    order: Sequence[int] | None = (
        None  # of copies: this process's items, in an order that all share
    )


def compare_datasets(loader: DataLoader[Any], replicas: Replicas) -> Likeness:
    """By the items' contents, whatever their paths or order. All processes must call this."""
    processes, size = replicas.processes, len(loader.dataset)  # type: ignore[arg-type]
    probes = sorted({(size - 1) * step // (_PROBES - 1) for step in range(_PROBES) if size})

    def everywhere(same: Any) -> bool:
        return all(other == same for other in processes.gather(same))

    def read(indices: Iterable[int], seed: int = 0) -> list[int]:
        with processes.together():
            items = iter(with_fixed_randomness(_item_checksums(loader, indices), seed))
            parts = replicas.in_step(iter(lambda: list(islice(items, 64)), []))
            return [checksum for part in parts for checksum in part or ()]

    if not everywhere(size):
        return Likeness(False)
    if processes.size == 1 or everywhere(first := read(probes)):
        return Likeness(True, range(size))
    if processes.poll(read(probes, seed=1) != first)[0]:
        # Seeded transforms agree on copies that are in one order, which these are not.
        unseeded = processes.poll(read(probes) != first)[0]
        return Likeness(not _assume_sharded(replicas, by_default=not unseeded))
    checksums = np.array(read(range(size)), dtype=np.uint64)
    order = checksums.argsort(kind="stable")
    return Likeness(everywhere(checksum_of([checksums[order]])), order.tolist())


def compare_streams(loader: Iterable[Any], replicas: Replicas) -> Likeness:
    """Nothing says whether a stream shards itself, so the processes read it once and compare."""
    with replicas.processes.together():
        batches = replicas.in_step(map(_row_checksums, with_fixed_randomness(loader)))
        rows = [checksums for checksums in batches if checksums is not None]
        again = list(map(_row_checksums, islice(with_fixed_randomness(loader), 1)))
        if rows and not (again and len(rows[0])):
            raise ValueError(
                "To share a stream among processes, it must be readable twice and hold tensors, "
                "numbers or strings. Make `__iter__` start afresh, or use a map-style dataset."
            )
        other = list(map(_row_checksums, islice(with_fixed_randomness(loader, seed=1), 1)))
    steady = checksum_of(rows[:1]) == checksum_of(again) == checksum_of(other)
    own = (sum(int(part.sum()) for part in rows) % 2**64, checksum_of(rows), len(rows), steady)
    contents, orders, lengths, steadiness = map(
        set, zip(*replicas.processes.gather(own), strict=True)
    )
    if len(contents) == 1:
        return Likeness(True, range(len(rows)) if len(orders) == 1 else None)
    doubtful = len(lengths) == 1 and not all(steadiness)
    return Likeness(doubtful and not _assume_sharded(replicas, by_default=True))


def _assume_sharded(replicas: Replicas, by_default: bool) -> bool:
    if replicas.sharded_data is not None:
        return replicas.sharded_data
    if replicas.processes.rank == 0:
        warn(
            "A loader's rows are random, so the processes cannot tell whether they hold the same "
            f"data. They assume {'that each has a shard of its own' if by_default else 'they do'}. "
            f"If that is wrong, pass `sharded_data={not by_default}` to the callback. Better, "
            "remove random transforms for calibration."
        )
    return by_default


def _item_checksums(loader: DataLoader[Any], indices: Iterable[int]) -> DataLoader[Any]:
    init = loader.worker_init_fn
    return variant(
        loader,
        batch_sampler=([index] for index in indices),
        collate_fn=partial(_collated_checksum, loader.collate_fn),
        num_workers=loader.num_workers
        if isinstance(indices, range)
        else min(1, loader.num_workers),
        worker_init_fn=None if "pl_worker_init" in repr(init) else init,  # which seeds by rank
    )


def _collated_checksum(collate: Any, items: Any) -> int:
    return checksum_of(_contents(collate(items)))


def _row_checksums(batch: Any) -> np.ndarray:
    rows = (row for leaf in _contents(batch) for row in leaf[..., None])
    return np.array([checksum_of([row]) for row in rows], dtype=np.uint64)


def _contents(batch: Any) -> list[np.ndarray]:
    """What the model may read, without what depends on the machine, such as paths and indices."""
    leaves = list(leaves_of(batch))
    arrays = [leaf for leaf in leaves if leaf.ndim > 1 and leaf.dtype.kind not in "US"]
    return arrays or [_without_folder(leaf) for leaf in leaves]


def _without_folder(leaf: np.ndarray) -> np.ndarray:
    is_path = leaf.dtype.kind == "U" and not leaf.ndim and " " not in leaf.item()
    return np.asarray(PureWindowsPath(leaf.item()).name) if is_path else leaf


def checksum_of(arrays: Iterable[np.ndarray]) -> int:
    hashed = hashlib.blake2b(digest_size=8)
    for array in arrays:
        hashed.update(array.tobytes())
    return int.from_bytes(hashed.digest(), "little")


def leaves_of(value: Any, depth: int = _DEPTH) -> Iterator[np.ndarray]:
    """The numbers and strings in a batch, as arrays."""
    if isinstance(value, Tensor):
        if value.layout == torch.strided and not value.is_nested:
            plain = value.as_subclass(Tensor).detach().cpu()
            yield (plain.float() if plain.dtype == torch.bfloat16 else plain).numpy(force=True)
    elif isinstance(value, int | float | str | bytes) or hasattr(value, "__array_interface__"):
        if (array := np.asarray(value)).dtype != object:
            yield array
    elif depth:
        for part in _parts(value):
            yield from leaves_of(part, depth - 1)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    return (value if isinstance(value, Mapping) else getattr(value, "__dict__", {})).values()
