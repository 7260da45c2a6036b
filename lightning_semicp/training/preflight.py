"""Checks that can refuse a run before its first training step."""

from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_semicp.conformal.layers import find_layer
from lightning_semicp.training.batches import required_groups, required_labels
from lightning_semicp.training.loaders import Sources
from lightning_semicp.training.procedure import Procedure
from lightning_semicp.training.sharding import is_indexed


def check_run(trainer: Trainer, procedure: Procedure, sources: Sources) -> None:
    module = trainer.lightning_module
    own_forward = getattr(module.forward, "__qualname__", None) != "LightningModule.forward"
    if procedure.accessors.logits_fn is None and not own_forward:
        raise TypeError(
            f"{type(module).__name__} has no `forward` to give logits. Define one, or pass "
            "`logits_fn=lambda module, batch: ...` to the callback."
        )
    if procedure.group_layer is not None:
        find_layer(module, procedure.group_layer)

    needs_groups = procedure.settings.condition == "group" and procedure.group_layer is None
    for source in filter(None, (sources.labeled, sources.unlabeled, sources.holdout)):
        loader = source.loader
        needs_labels = source is not sources.unlabeled and procedure.accessors.labels_fn is None
        if not (isinstance(loader, DataLoader) and is_indexed(loader)):
            continue  # looking into a stream could use up its rows
        if not len(loader.dataset):  # type: ignore[arg-type]
            if source is sources.labeled and trainer.world_size == 1:
                raise ValueError("The labeled loader has no rows. Calibration needs labeled rows.")
        elif needs_labels or needs_groups:
            first = loader.dataset[0]
            batch = loader.collate_fn(first if loader.batch_sampler is None else [first])
            if needs_labels and _is_bare(batch):  # other batches may get labels from a hook
                required_labels(batch)
            if needs_groups:
                (procedure.accessors.groups_fn or required_groups)(batch)


def _is_bare(batch: object) -> bool:
    return isinstance(batch, Tensor) or (isinstance(batch, list | tuple) and len(batch) == 1)
