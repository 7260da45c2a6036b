"""Each process's share of a loader, such that every row counts exactly once.

Lightning's distributed sampler repeats rows to even out the shares, and `drop_last` loses rows,
so a plain DataLoader is rebuilt. Its batches are those of a single process, dealt out in turn.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from lightning_semicp.conformal.doubts import warn
from lightning_semicp.conformal.peers import ALONE, Peers
from lightning_semicp.training.identity import StreamIdentity, dataset_identity, fixed_randomness


def share_of(loader: Iterable[Any], peers: Peers) -> Iterable[Any]:
    """This process's batches. All processes must call this together."""
    if is_indexed(loader):
        assert isinstance(loader, DataLoader)
        return _indexed_share(loader, peers)
    if type(loader) is DataLoader and loader.drop_last:
        loader = _rebuilt(loader, batch_size=loader.batch_size)
    return loader if peers.size == 1 else _streamed_share(loader, peers)


def is_indexed(loader: Iterable[Any]) -> bool:
    """Whether `loader` does no more than collate the dataset items that its sampler names."""
    return (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__
        and not isinstance(loader.dataset, IterableDataset)
        and not isinstance(loader.sampler, BatchSampler)
    )


def _indexed_share(loader: DataLoader[Any], peers: Peers) -> DataLoader[Any]:
    with peers.together():
        rows, batch_size = _sampled(loader)
        identity = dataset_identity(loader.dataset) if peers.size > 1 else None
    # Processes that hold different datasets were sharded by the user, and keep what they have.
    owners = peers if all(other == identity for other in peers.gather(identity)) else ALONE
    parts = owners.gather(rows)
    if batch_size is None:
        batches = _without_repeats(batch for part in parts for batch in part)
    else:
        rows = rows if isinstance(rows, range) else sorted({row for part in parts for row in part})
        batches = [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]
    own = batches[owners.rank :: owners.size]
    if loader.batch_sampler is None:  # each item is a whole batch
        return _rebuilt(loader, sampler=[item for (item,) in own], batch_size=None)
    return _rebuilt(loader, batch_sampler=own)


def _sampled(loader: DataLoader[Any]) -> tuple[Sequence[Any], int | None]:
    """The rows that the loader draws from and its batch size, or its own batches and None."""
    dataset: Any = loader.dataset
    batcher, sampler, batch_size = loader.batch_sampler, loader.sampler, 1
    if type(batcher) is BatchSampler:
        sampler, batch_size = batcher.sampler, batcher.batch_size
    elif batcher is not None:  # it may group rows for a reason, such as their length
        return [_plain(batch) for batch in batcher], None
    if isinstance(sampler, WeightedRandomSampler):  # its draws are not like future rows
        return sampler.weights.nonzero()[:, 0].tolist(), batch_size
    whole = (type(sampler) is DistributedSampler and sampler.dataset is dataset) or (
        isinstance(sampler, SequentialSampler | RandomSampler) and len(sampler) >= len(dataset)
    )
    return range(len(dataset)) if whole else _plain(sampler), batch_size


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


def _streamed_share(loader: Iterable[Any], peers: Peers) -> Iterable[Any]:
    """Nothing says whether a stream shards itself, so the processes read it once and compare."""
    with peers.together():
        own = StreamIdentity.of(loader)
    every = peers.gather(own)
    if len({identity.contents for identity in every}) > 1:
        if not own.repeatable and len({identity.batches for identity in every}) == 1:
            warn(
                "A stream gives other rows on each pass and each process, and is taken to shard "
                "itself. If it only has random transforms, its rows count once a process: "
                "remove them for calibration."
            )
        return loader
    if len({identity.order for identity in every}) > 1:  # no dealing out without a common order
        return loader if peers.rank == 0 else ()
    return _in_turn(loader, peers)


def _in_turn(loader: Iterable[Any], peers: Peers) -> Iterator[Any]:
    with fixed_randomness():
        yield from islice(loader, peers.rank, None, peers.size)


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
