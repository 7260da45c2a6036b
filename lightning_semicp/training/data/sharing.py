"""Each replica's share of a loader, such that every row counts exactly once.

Lightning's distributed sampler repeats rows to even out the shares, and `drop_last` loses rows,
so a DataLoader gets other batches: those of a single process, dealt out in turn.
"""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from lightning_semicp.serving.messages import warn
from lightning_semicp.training.data.checksums import StreamChecksums, dataset_checksums
from lightning_semicp.training.data.isolation import variant, with_fixed_randomness
from lightning_semicp.training.data.rows import draws_from_all, is_indexed, own_sampler
from lightning_semicp.training.replicas import Replicas


def share_of(loader: Iterable[Any], replicas: Replicas) -> Iterable[Any]:
    """This replica's batches. All processes must call this together."""
    if is_indexed(loader):
        assert isinstance(loader, DataLoader)
        return _indexed_share(loader, replicas)
    if isinstance(loader, DataLoader):
        loader = _unabridged(loader)
    return loader if replicas.processes.size == 1 else _streamed_share(loader, replicas)


def _unabridged(loader: DataLoader[Any]) -> DataLoader[Any]:
    """`loader` without `drop_last`, and without the padding of a distributed sampler."""
    dataset: Any = loader.dataset
    sampler = own_sampler(loader.sampler)
    if type(sampler) is DistributedSampler and sampler.dataset is dataset:
        sampler = SequentialSampler(range(len(dataset)))  # type: ignore[arg-type]
    batcher = loader.batch_sampler
    if type(batcher) is BatchSampler and batcher.sampler is loader.sampler:
        batcher = BatchSampler(sampler, batcher.batch_size, drop_last=False)
    return variant(loader, sampler=sampler, batch_sampler=batcher, drop_last=False)


def _indexed_share(loader: DataLoader[Any], replicas: Replicas) -> DataLoader[Any]:
    processes = replicas.processes
    with processes.together():
        rows, batch_size = _sampled(loader)
        checksums = dataset_checksums(loader) if processes.size > 1 else None
    # Processes that hold different datasets were sharded by the user, and keep what they have.
    shared = all(other == checksums for other in processes.gather(checksums))
    parts = processes.gather(rows) if shared else [rows]
    if batch_size is None:
        batches = _without_repeats(batch for part in parts for batch in part)
    else:
        rows = rows if isinstance(rows, range) else sorted({row for part in parts for row in part})
        batches = [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]
    own = batches[replicas.index :: replicas.count] if shared else batches
    if loader.batch_sampler is None:  # each item is a whole batch
        return variant(loader, sampler=[item for (item,) in own])
    return variant(loader, batch_sampler=[list(batch) for batch in own])


def _sampled(loader: DataLoader[Any]) -> tuple[Sequence[Any], int | None]:
    """The rows that the loader draws from and its batch size, or its own batches and None."""
    dataset: Any = loader.dataset
    batcher, sampler, batch_size = loader.batch_sampler, loader.sampler, 1
    if type(batcher) is BatchSampler:
        sampler, batch_size = batcher.sampler, batcher.batch_size
    elif batcher is not None:  # it may group rows for a reason, such as their length
        return [_plain(batch) for batch in batcher], None
    sampler = own_sampler(sampler)
    if isinstance(sampler, WeightedRandomSampler):  # its draws are not like future rows
        return sampler.weights.nonzero()[:, 0].tolist(), batch_size
    return range(len(dataset)) if draws_from_all(sampler, dataset) else _plain(sampler), batch_size


def _plain(rows: Iterable[Any]) -> list[Any]:
    return [row.item() if isinstance(row, Tensor) else row for row in rows]


def _without_repeats(batches: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    seen: set[Any] = set()
    kept: list[Sequence[Any]] = []
    for batch in batches:
        if new := [row for row in dict.fromkeys(batch) if row not in seen]:
            kept.append(new)
            seen.update(new)
    return kept


def _streamed_share(loader: Iterable[Any], replicas: Replicas) -> Iterable[Any]:
    """Nothing says whether a stream shards itself, so the processes read it once and compare."""
    with replicas.processes.together():
        first_pass = replicas.in_step(with_fixed_randomness(loader))
        batches = (batch for batch in first_pass if batch is not None)
        own = StreamChecksums.of(batches, with_fixed_randomness(loader))
    every = replicas.processes.gather(own)
    if len({checksums.contents for checksums in every}) > 1:
        if not own.repeatable and len({checksums.batches for checksums in every}) == 1:
            warn(
                "A stream gives other rows on each pass and each process, and is taken to shard "
                "itself. If it only has random transforms, its rows count once a process: "
                "remove them for calibration."
            )
        return loader
    if len({checksums.order for checksums in every}) > 1:  # no dealing out without a common order
        return loader if replicas.index == 0 else ()
    return islice(with_fixed_randomness(loader), replicas.index, None, replicas.count)
