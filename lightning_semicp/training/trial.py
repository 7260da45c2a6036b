"""A calibration on one batch of each loader, to find before training what would fail after it."""

import copy
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

from lightning_semicp.conformal.inputs.reader import Batch, NoLabelsError
from lightning_semicp.conformal.runtime.processes import is_shared, reworded
from lightning_semicp.serving.messages import SemiCPWarning
from lightning_semicp.training.calibrator import Calibrator
from lightning_semicp.training.data.isolation import (
    isolated_randomness,
    private,
    rereadable_copy,
    variant,
)
from lightning_semicp.training.data.loaders import Source, Sources
from lightning_semicp.training.data.rows import is_indexed
from lightning_semicp.training.data.sharing import share_of
from lightning_semicp.training.forward.hooks import owners_of, preparers, validating
from lightning_semicp.training.forward.state import as_never_called
from lightning_semicp.training.framework import overrides, processes_of
from lightning_semicp.training.replicas import Replicas

_PREPARING = ("model_eval", "start", "epoch_start", "batch_start")


def run_trial(
    trainer: Trainer, calibrator: Calibrator, sources: Sources, loaders: list[Any]
) -> None:
    processes = processes_of(trainer)
    with processes.together(), isolated_randomness(loaders):
        heads = {source.role: _head(source, loaders) for source in sources}
    unread = {
        role for own in processes.gather([r for r in heads if heads[r] is None]) for role in own
    }
    try:
        try:
            _calibrate(trainer, calibrator, sources, loaders, heads, unread, hooked=False)
        except Exception as error:
            # Hooks may leave traces, so they are called only for a model that fails without them.
            hooks = [f"on_validation_{hook}" for hook in _PREPARING]
            needed = owners_of(trainer, *hooks[1:]) or overrides(trainer.lightning_module, hooks[0])
            if not (needed and (processes.size == 1 or is_shared(error))):
                raise
            _calibrate(trainer, calibrator, sources, loaders, heads, unread, hooked=True)
    except Exception as error:
        raise reworded(error, "A trial of calibration, before training, failed: ") from error


def _head(source: Source, loaders: list[Any]) -> list[Any] | None:
    """A list of the loader's first batch, if it has one; None if reading might use it up."""
    loader = private(source.loader, loaders)
    if isinstance(loader, DataLoader):
        loader = variant(loader, num_workers=min(1, loader.num_workers))
    readable = loader if is_indexed(loader) else rereadable_copy(loader)
    if readable is None:
        return None
    return [batch for batch in islice(share_of(readable, Replicas()), 1) if batch is not None]


def _calibrate(
    trainer: Trainer,
    calibrator: Calibrator,
    sources: Sources,
    loaders: list[Any],
    heads: dict[str, list[Any] | None],
    unread: set[str],
    hooked: bool,
) -> None:
    with (
        warnings.catch_warnings(),
        as_never_called(trainer.lightning_module),
        isolated_randomness(loaders),
        validating(trainer, preparers(trainer) if hooked else None),
    ):
        warnings.simplefilter("ignore", SemiCPWarning)
        inference = calibrator.inference(trainer, loaders, hooked)

        def outputs(source: Source) -> Iterator[Batch]:
            head = None if source.role in unread else heads[source.role]
            return inference.run(source, copy.deepcopy(head or []))

        with inference.running():
            if "labeled" not in unread:
                try:
                    calibrator.calibrate_rows(outputs, sources, inference)
                    return
                except NoLabelsError:  # which is no fault if the first batch is all ignored
                    if not any(inference.replicas.processes.gather(bool(heads["labeled"]))):
                        raise
            for source in sources:
                calibrator.check_rows(outputs(source), source.role, inference)
