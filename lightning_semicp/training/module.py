"""A LightningModule that trains any classifier and predicts calibrated sets."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.fingerprint import Fingerprint
from lightning_semicp.conformal.inputs import logits_of
from lightning_semicp.conformal.layers import call_model, listening
from lightning_semicp.conformal.reader import Reader
from lightning_semicp.conformal.storage import CHECKPOINT_KEY
from lightning_semicp.training.batches import inputs_of, labels_of, required_groups, required_labels
from lightning_semicp.training.handoff import Handoff


class SemiCPModule(LightningModule):
    """Trains `model` with cross-entropy, and predicts sets once it has a calibration.

    It logs `train_loss`, `val_loss` and `val_acc`. Its checkpoints carry the calibration.

    Args:
        model: A network from a batch's inputs to logits [B, K], or to one sigmoid logit.
        calibration: A calibration of these weights. `SemiCPCallback` sets one after training.
        optimizer: Makes the optimizer from the parameters, as `partial(SGD, lr=0.1)` does.
        scheduler: Makes a scheduler from the optimizer. It steps once an epoch.
        lr: Replaces the optimizer's learning rate; Lightning's tuner sets this.
        groups_fn: Takes the groups from a batch to predict, as in the callback.
    """

    def __init__(
        self,
        model: nn.Module,
        calibration: Calibration | None = None,
        optimizer: Callable[[Iterable[Any]], Optimizer] = AdamW,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        lr: float | None = None,
        groups_fn: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"`model` must be a torch.nn.Module, but got {type(model).__name__}.")
        if not callable(optimizer) or not (scheduler is None or callable(scheduler)):
            raise TypeError(
                "`optimizer` and `scheduler` must be classes or functions that make one, such as "
                "`functools.partial(torch.optim.SGD, lr=0.1)`."
            )
        self.model = model
        self.optimizer, self.scheduler, self.lr = optimizer, scheduler, lr
        self.groups_fn = groups_fn
        self.unlabeled_validation_index: int | None = None  # the callback sets this
        self._calibration = Handoff[tuple[Calibration, Fingerprint] | None](None)
        self._reader: Reader | None = None
        self.calibration = calibration

    @property
    def calibration(self) -> Calibration | None:
        held = self._calibration.get()
        return held and held[0]

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        """A calibration with no weights on record is taken to be for the present ones."""
        if calibration is None:
            self._calibration.set(None)
        elif isinstance(calibration, Calibration):
            weights = calibration.weights or Fingerprint.of(self.state_dict())
            self._calibration.set((calibration, weights))
        else:
            raise TypeError(
                f"`calibration` must be a Calibration, but got {type(calibration).__name__}. "
                "Open a file with `Calibration.load`."
            )

    def current_calibration(self, state: Mapping[str, Any] | None = None) -> Calibration | None:
        """The calibration, if it was made for the weights in `state`, by default the module's."""
        held = self._calibration.get()
        if held is None or not held[1].matches(state or self.state_dict()):
            return None
        return replace(held[0], weights=held[1])

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) + bool(kwargs) > 1:
            return logits_of(self.model(*args, **kwargs))
        return logits_of(call_model(self.model, args[0] if args else kwargs))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self.optimizer(self.parameters())
        if self.lr is not None:
            for group in optimizer.param_groups:
                group["lr"] = self.lr
        if self.scheduler is None:
            return optimizer
        scheduler = self.scheduler(optimizer)
        monitor = "val_loss" if isinstance(scheduler, ReduceLROnPlateau) else None
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "monitor": monitor},
        }

    def on_train_start(self) -> None:
        self.calibration = None

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        logits, labels = _for_loss(self(inputs_of(batch)), required_labels(batch))
        loss = cross_entropy(logits, labels)
        self.log("train_loss", loss, prog_bar=True, batch_size=len(labels))
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        unlabeled = self._unlabeled_index()
        labels = labels_of(batch)
        if labels is None or dataloader_idx == unlabeled or (torch.as_tensor(labels) < 0).all():
            return
        logits, labels = _for_loss(self(inputs_of(batch)), labels)
        classes = labels.argmax(1) if labels.ndim == 2 else labels
        self.log_dict(
            {
                "val_loss": cross_entropy(logits, labels),
                "val_acc": (logits.argmax(1) == classes).float().mean(),
            },
            batch_size=len(labels),
            sync_dist=True,
            add_dataloader_idx=dataloader_idx != int(unlabeled == 0),  # all but the first labeled
        )

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Does nothing but allow `trainer.test`, in which the callback logs the test figures."""

    def on_predict_start(self) -> None:
        calibration = self._required_calibration()
        if self.current_calibration() is None:
            raise ValueError(
                "The module's calibration was made for other weights. Load the calibrated "
                "checkpoint, or calibrate these weights with `trainer.validate` and SemiCPCallback."
            )
        self._reader = calibration.reader()

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """A dict of "sets" (bool [B, K]), their "size" [B], "top1" [B] and "probs" [B, K]."""
        calibration = self._required_calibration()
        reader = self._reader or calibration.reader()
        layer, groups = calibration.group_layer, None
        with listening(self, layer) as heard:
            x = reader.outputs(self(inputs_of(batch)))
        if reader is not self._reader:  # called outside `trainer.predict`
            reader.close()
        if calibration.groups and not layer:
            groups = (self.groups_fn or required_groups)(batch)
        index = calibration.group_index(len(x), groups, heard[-1] if heard else None)
        sets = calibration.sets_of(x, index)
        masses = calibration.settings.scorer.log_masses(x).exp2_()
        probs = (masses / masses.sum(1, keepdim=True)).to(x.dtype)
        return {"sets": sets, "size": sets.sum(1), "top1": x.argmax(1), "probs": probs}

    def on_predict_epoch_end(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if CHECKPOINT_KEY in checkpoint:  # the callback's
            return
        if calibration := self.current_calibration(checkpoint["state_dict"]):
            checkpoint[CHECKPOINT_KEY] = calibration.to_json()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if CHECKPOINT_KEY in checkpoint:
            text = checkpoint[CHECKPOINT_KEY]
            self.calibration = Calibration.from_json(text, "The checkpoint's calibration")

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning; pass `model=`. A `calibration=` replaces the checkpoint's own."""
        calibration = kwargs.pop("calibration", None)
        module = super().load_from_checkpoint(*args, **kwargs)
        if calibration is not None:
            module.calibration = calibration
        return module

    def _required_calibration(self) -> Calibration:
        if self.calibration is None:
            raise ValueError(
                "The module has no calibration to predict with. Run `trainer.fit` or "
                "`trainer.validate` with SemiCPCallback, load the callback's `checkpoint_path`, "
                "or pass `calibration=`."
            )
        return self.calibration

    def _unlabeled_index(self) -> int | None:
        loaders = self.trainer.val_dataloaders
        if isinstance(loaders, Mapping) and "unlabeled" in loaders:
            return list(loaders).index("unlabeled")
        return self.unlabeled_validation_index


def _for_loss(logits: Tensor, labels: Any) -> tuple[Tensor, Tensor]:
    """Logits [B, K], and class indices [B] or class probabilities [B, K]."""
    if logits.ndim == 1 or logits.shape[1] == 1:
        logits = pad(logits.reshape(-1, 1), (1, 0))
    labels = torch.as_tensor(labels, device=logits.device)
    if labels.shape == logits.shape:
        return logits, labels.float()
    return logits, (labels.squeeze(1) if labels.ndim == 2 else labels).long()
