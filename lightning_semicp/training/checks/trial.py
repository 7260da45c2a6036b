"""A calibration on one batch of each loader, to find before training what would fail after it."""

import copy
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DataLoader

from lightning_semicp.conformal.inputs.batch import Batch
from lightning_semicp.conformal.inputs.labels import NoLabelsError
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.runtime.processes import reworded
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.serving.messages import SemiCPWarning
from lightning_semicp.training.calibrator import Calibrator
from lightning_semicp.training.data.isolation import (
    isolated_randomness,
    own_copy,
    rereadable_copy,
    variant,
)
from lightning_semicp.training.data.loaders import Source, Sources
from lightning_semicp.training.data.rows import is_indexed
from lightning_semicp.training.data.sharing import share_of
from lightning_semicp.training.forward.inference import Inference
from lightning_semicp.training.forward.state import staying_lazy
from lightning_semicp.training.replicas import Replicas


def try_calibration(calibrator: Calibrator, inference: Inference, sources: Sources) -> None:
    """Check shapes, labels and settings. The model must be set up for validation."""
    processes, module = inference.replicas.processes, inference.trainer.lightning_module
    with processes.together(), isolated_randomness(inference.loaders):
        heads = {source.role: _head(source, inference.loaders) for source in sources}
    unread = {r for own in processes.gather([r for r in heads if heads[r] is None]) for r in own}

    def outputs(source: Source) -> Iterator[Batch]:
        head = None if source.role in unread else heads[source.role]
        for batch in inference.run(source, copy.deepcopy(head or [])):
            yield _finite(batch, calibrator.settings)

    try:
        with warnings.catch_warnings(), staying_lazy(module), inference.running():
            warnings.simplefilter("ignore", SemiCPWarning)
            if "labeled" not in unread:
                try:
                    calibrator.calibrate_rows(outputs, sources, inference)
                    return
                except NoLabelsError:  # which is no fault if the first batch is all ignored
                    if not any(processes.gather(bool(heads["labeled"]))):
                        raise
            for source in sources:
                calibrator.check_rows(outputs(source), source.role, inference)
    except Exception as error:
        before = "A trial of calibration, before training, failed: "
        raise reworded(
            error, before, "\nTo train without this check, pass `trial=False`."
        ) from error


def _finite(batch: Batch, settings: Settings) -> Batch:
    """An untrained model may overflow in half precision, until batch norm has its statistics."""
    x = as_tensor("the model's output", batch.outputs)
    if not x.isfinite().all():
        classes = settings.task.read(Batch(x)).outputs.shape[2]
        batch = batch._replace(outputs=torch.full_like(x, 1 / classes))  # logits, or probabilities
    features = None if batch.features is None else batch.features.nan_to_num(0, 0, 0)
    return batch._replace(features=features)


def _head(source: Source, loaders: list[Any]) -> list[Any] | None:
    """A list of the loader's first batch, if it has one; None if reading might use it up."""
    loader = own_copy(source.loader, loaders)
    if isinstance(loader, DataLoader):
        loader = variant(loader, num_workers=min(1, loader.num_workers))
    readable = loader if is_indexed(loader) else rereadable_copy(loader)
    if readable is None:
        return None
    batches = share_of(readable, Replicas(), source.side)
    return [batch for batch in islice(batches, 1) if batch is not None]
