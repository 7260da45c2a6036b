"""Each process's share of a loader, such that every row counts exactly once.

Lightning's distributed sampler repeats rows to even out the shares, and `drop_last` loses rows,
so a plain DataLoader is rebuilt. Its batches are those of a single process, dealt out in turn.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from lightning_semicp.conformal.peers import Peers
from lightning_semicp.training.randomness import fixed_randomness


def share_of(loader: Iterable[Any], peers: Peers) -> Iterable[Any]:
    """This process's batches. All processes must call this together."""
    if is_indexed(loader):
        assert isinstance(loader, DataLoader)
        return _indexed_share(loader, peers)
    if type(loader) is DataLoader and loader.drop_last:
        loader = _rebuilt(loader, batch_size=loader.batch_size)
    return loader if peers.size == 1 else _streamed_share(loader, peers)


def is_indexed(loader: Iterable[Any]) -> bool:
    """Whether `loader` does no more than collate the dataset rows that its sampler names."""
    return (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__
        and not isinstance(loader.dataset, IterableDataset)
        and loader.batch_sampler is not None
    )


def _indexed_share(loader: DataLoader[Any], peers: Peers) -> DataLoader[Any]:
    with peers.together():
        rows, batch_size = _sampled_rows(loader)
        identity = _identity(loader.dataset) if peers.size > 1 else None
    # Processes that hold different datasets were sharded by the user, and keep what they have.
    shared = len(set(peers.gather(identity))) == 1
    if shared and not isinstance(rows, range):
        rows = sorted({row for part in peers.gather(rows) for row in part})
    batches = [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]
    return _rebuilt(loader, batch_sampler=batches[peers.rank :: peers.size] if shared else batches)


def _sampled_rows(loader: DataLoader[Any]) -> tuple[range | list[Any], int]:
    """The distinct rows that the loader draws from, and its batch size."""
    dataset: Any = loader.dataset
    sampler = getattr(loader.batch_sampler, "sampler", None)
    batch_size = getattr(loader.batch_sampler, "batch_size", None)
    if sampler is None or batch_size is None:
        batches = [list(batch) for batch in loader.batch_sampler or ()]
        sampler, batch_size = (row for b in batches for row in b), max(map(len, batches), default=1)
    if isinstance(sampler, WeightedRandomSampler):  # its draws are not like future rows
        return sampler.weights.nonzero()[:, 0].tolist(), batch_size
    whole = (type(sampler) is DistributedSampler and sampler.dataset is dataset) or (
        type(sampler) in (SequentialSampler, RandomSampler) and len(sampler) >= len(dataset)  # type: ignore[arg-type]
    )
    if whole:
        return range(len(dataset)), batch_size
    rows = (row.item() if isinstance(row, Tensor) else row for row in sampler)
    return list(dict.fromkeys(rows)), batch_size


def _identity(dataset: Any) -> tuple[int, int | None]:
    """What equal datasets have in common: their length and, unless it is random, some content."""

    def content() -> int:
        ends = [0, len(dataset) // 2, len(dataset) - 1] if len(dataset) else []
        with fixed_randomness():
            return zlib.crc32(
                b"".join(leaf.tobytes() for i in ends for leaf in _leaves(dataset[i]))
            )

    first = content()
    return len(dataset), first if first == content() else None


def _streamed_share(loader: Iterable[Any], peers: Peers) -> Iterable[Any]:
    """Nothing says whether a stream shards itself, so the processes read it once and compare."""
    ordered = unordered = 0
    with peers.together(), fixed_randomness():
        for batch in loader:
            sums = [zlib.crc32(row.tobytes()) for leaf in _leaves(batch) for row in leaf[..., None]]
            ordered = zlib.crc32(np.array(sums).tobytes(), ordered)
            unordered += sum(sums)
    orders, contents = zip(*peers.gather((ordered, unordered)), strict=True)
    if len(set(contents)) > 1:
        return loader
    if len(set(orders)) > 1:  # the same rows, but no two processes agree on their order
        return loader if peers.rank == 0 else ()
    return _in_turn(loader, peers)


def _in_turn(loader: Iterable[Any], peers: Peers) -> Iterator[Any]:
    with fixed_randomness():
        yield from islice(loader, peers.rank, None, peers.size)


def _leaves(value: Any) -> Iterator[np.ndarray]:
    """The numbers and strings in a row or a batch, as arrays."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, Tensor):
        yield (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    elif (array := np.asarray(value)).dtype != object:
        yield array


def _rebuilt(loader: DataLoader[Any], **batching: Any) -> DataLoader[Any]:
    return DataLoader(
        loader.dataset,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        timeout=loader.timeout,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        prefetch_factor=loader.prefetch_factor,
        **batching,
    )
