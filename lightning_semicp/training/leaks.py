"""Warnings for rows that serve two purposes, where the loaders let that be seen."""

from collections.abc import Iterator
from typing import Any

from pytorch_lightning import Trainer
from torch.utils.data import Subset, SubsetRandomSampler

from lightning_semicp.training.framework import is_a
from lightning_semicp.training.loaders import Sources, dataset_of


def leaks(trainer: Trainer, sources: Sources, picks_best: bool, prefix: str) -> Iterator[str]:
    labeled = sources.labeled.loader
    if _overlap(labeled, trainer.train_dataloader):
        yield (
            "The labeled calibration rows are also training rows, so sets will be too small. "
            "Calibrate on rows that the model has not seen."
        )
    if sources.holdout and _overlap(labeled, sources.holdout.loader):
        yield "The holdout rows overlap the labeled rows, so the holdout figures are in-sample."

    choosers = ("EarlyStopping", "ModelCheckpoint") if picks_best else ("EarlyStopping",)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        monitor = is_a(callback, *choosers) and callback.monitor
        if not monitor or monitor.startswith("train"):
            continue
        chosen_by = f"{type(callback).__name__} chooses the model by {monitor!r}"
        if monitor.startswith(f"{prefix}/holdout"):
            yield f"{chosen_by}, so the holdout figures flatter it. Report `trainer.test` instead."
        elif monitor.startswith(f"{prefix}/") or _overlap(labeled, _monitored(monitor, sources)):
            yield (
                f"{chosen_by}, which comes from the labeled calibration rows, so coverage may fall "
                "short. Choose the model on other validation rows."
            )


def _monitored(monitor: str, sources: Sources) -> Any:
    """The validation loader behind a logged name: the one in its suffix, or else the first."""
    _, _, suffix = monitor.partition("/dataloader_idx_")
    index = int(suffix) if suffix.isdigit() else 0
    return sources.validation[index] if index < len(sources.validation) else None


def _overlap(first: Any, second: Any) -> bool:
    (base, rows), (other_base, other_rows) = _rows(first), _rows(second)
    return base is other_base and (rows is None or other_rows is None or bool(rows & other_rows))


def _rows(loader: Any) -> tuple[Any, set[int] | None]:
    """The dataset beneath all subsets, and the rows of it that are read; None for all."""
    dataset, sampler = dataset_of(loader), getattr(loader, "sampler", None)
    rows = sampler.indices if isinstance(sampler, SubsetRandomSampler) else None
    while isinstance(dataset, Subset):
        rows = dataset.indices if rows is None else [dataset.indices[row] for row in rows]
        dataset = dataset.dataset
    return dataset, None if rows is None else set(map(int, rows))
