"""SemiCPModule but for its base class, which may come from either Lightning package."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.models import call_model, logits_in
from lightning_semicp.conformal.inputs.tensors import as_tensor
from lightning_semicp.conformal.inspection import forward_of, weights_of, with_records
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.conformal.storage.checkpoints import CHECKPOINT_KEY
from lightning_semicp.conformal.tasks.base import Fit
from lightning_semicp.conformal.weights.checksums import WeightChecksums
from lightning_semicp.training.data.batches import inputs_of
from lightning_semicp.training.forward.logits import Accessors, no_labels_error, trains_through
from lightning_semicp.training.forward.state import has_weights
from lightning_semicp.training.framework import callbacks_of, is_a
from lightning_semicp.training.handoff import Handoff
from lightning_semicp.training.internals import trainer_of
from lightning_semicp.training.prediction import Prediction

if TYPE_CHECKING:
    from typing import Self

    from pytorch_lightning import LightningModule as _Base
else:
    _Base = object

_PLAIN = Settings()


class SetClassifier(_Base):
    """Trains `model` with cross-entropy, and predicts sets once it has a calibration.

    It logs `train_loss`, `val_loss` and `val_acc`. Its checkpoints carry the calibration.
    The loss follows the callback's `class_dim`, `ignore_index`, `multilabel` and `labels_fn`.

    Args:
        model: A network from a batch's inputs to logits [B, K], or to one sigmoid logit.
        calibration: A calibration of these weights. `SemiCPCallback` sets one after training.
        optimizer: Makes the optimizer from the parameters, as `partial(SGD, lr=0.1)` does.
        scheduler: Makes a scheduler from the optimizer. It steps once an epoch.
        lr: Replaces the optimizer's learning rate; Lightning's tuner sets this.
        groups_fn: Takes the groups from a batch to predict, as in the callback.
        logits_fn: Gives the logits for `(module, batch)`. By default the callback's, if any.
    """

    def __init__(
        self,
        model: nn.Module,
        calibration: Calibration | None = None,
        optimizer: Callable[[Iterable[Any]], Optimizer] = AdamW,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        lr: float | None = None,
        groups_fn: Callable[[Any], Any] | None = None,
        logits_fn: Callable[[Any, Any], Any] | None = None,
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
        self.groups_fn, self.logits_fn = groups_fn, logits_fn
        self.unlabeled_validation_index: int | None = None  # the callback sets this
        self._calibration = Handoff[tuple[Calibration, WeightChecksums] | None](None)
        self._lent = _Unpickled()
        self._suits: dict[tuple[int, bool], bool] = {}  # by `logits_fn`, and whether it is training
        self._prediction: Prediction | None = None
        self.calibration = calibration

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that release 1 pickled lacks some attributes, and has its checksums."""
        super().__setstate__(  # type: ignore[no-untyped-call]
            {"logits_fn": None, "_lent": _Unpickled(), "_prediction": None} | state | {"_suits": {}}
        )
        if (held := self._calibration.get()) and not isinstance(held[1], WeightChecksums):
            self._calibration.set(
                (held[0], WeightChecksums(**vars(held[1]), names=None, constants={}))
            )

    @property
    def calibration(self) -> Calibration | None:
        held = self._calibration.get()
        return held and held[0]

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        """A calibration with no weights on record is taken to be for the present ones."""
        if calibration is not self.calibration:
            self._lent = _Unpickled()
        if calibration is None:
            self._calibration.set(None)
        elif isinstance(calibration, Calibration):
            weights = weights_of(calibration) or WeightChecksums.of(self)
            self._calibration.set((calibration, weights))
        else:
            raise TypeError(
                f"`calibration` must be a Calibration, but got {type(calibration).__name__}. "
                "Open a file with `Calibration.load`."
            )

    @property
    def recorded_calibration(self) -> Calibration | None:
        """The calibration with the record of its weights, which may no longer be the module's."""
        held = self._calibration.get()
        return held and with_records(held[0], weights=held[1])

    def current_calibration(self) -> Calibration | None:
        """The calibration, if it was made for the module's present weights."""
        calibration = self.recorded_calibration
        return calibration if calibration and calibration.fits(self) else None

    def take(self, calibration: Calibration, accessors: Accessors) -> None:
        """Accept the callback's calibration, and the functions that it was made with."""
        self.calibration = calibration
        self._lent = _Unpickled(accessors)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) + bool(kwargs) > 1:
            return logits_in(self.model(*args, **kwargs))
        return logits_in(call_model(self.model, args[0] if args else kwargs))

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
        if (labels := self._labels(batch)) is None:
            raise no_labels_error(batch)
        logits = self._logits(batch)
        loss = self._fit_of(logits, labels).loss
        self.log("train_loss", loss, prog_bar=True, batch_size=len(logits))
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        unlabeled = self._unlabeled_index()
        labels = None if dataloader_idx == unlabeled else self._labels(batch)
        if labels is None or (labels < 0).all():
            return
        loss, accuracy, decisions = self._fit_of(self._logits(batch), labels)
        self.log_dict(
            {"val_loss": loss, "val_acc": accuracy},
            batch_size=int(decisions),
            sync_dist=True,
            add_dataloader_idx=dataloader_idx != int(unlabeled == 0),  # all but the first labeled
        )

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Does nothing but allow `trainer.test`, in which the callback logs the test figures."""

    def on_predict_start(self) -> None:
        self._prediction = None
        if any(callback.predict_sets for callback in self._semicp_callbacks()):
            return
        if not has_weights(self.trainer, weights_of(self._required_calibration())):
            raise ValueError(
                "The module's calibration was made for other weights. Load the calibrated "
                "checkpoint, or calibrate these weights with `trainer.validate` and SemiCPCallback."
            )
        self._prediction = self._new_prediction()

    def predict_step(
        self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """A dict of "sets" (bool [B, K]), their "size" [B], "top1" [B] and "probs" [B, K].

        Under `class_dim`, the entries also have the dimensions of the positions.
        """
        prediction = self._prediction or self._new_prediction()
        result = prediction.step(batch)
        if prediction is not self._prediction:  # called outside `trainer.predict`
            prediction.close()
        return result

    def on_predict_epoch_end(self) -> None:
        prediction, self._prediction = self._prediction, None
        if prediction is not None:
            prediction.close()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        calibration = None if CHECKPOINT_KEY in checkpoint else self.recorded_calibration
        weights = calibration and weights_of(calibration)
        if calibration and weights and weights.matches_state(checkpoint["state_dict"]):
            checkpoint[CHECKPOINT_KEY] = calibration.to_json()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if CHECKPOINT_KEY in checkpoint:
            text = checkpoint[CHECKPOINT_KEY]
            self.calibration = Calibration.from_json(text, "The checkpoint's calibration")

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> "Self":
        """As in Lightning; pass `model=`. A `calibration=` replaces the checkpoint's own."""
        calibration = kwargs.pop("calibration", None)
        module = super().load_from_checkpoint(*args, **kwargs)
        if calibration is not None:
            module.calibration = calibration
        return module

    def _semicp_callbacks(self) -> list[Any]:
        trainer = trainer_of(self)
        return [c for c in callbacks_of(trainer) if is_a(c, "SemiCPCallback")] if trainer else []

    def _labels(self, batch: Any) -> Tensor | None:
        """As the callback finds and names them."""
        task, callback = self._settings().task, next(iter(self._semicp_callbacks()), None)
        accessors, names = (
            (callback.accessors, callback.class_names) if callback else (Accessors(), None)
        )
        labels = accessors.labels_if_any(self, batch, task)
        return None if labels is None else as_tensor("labels", task.answers.numbered(labels, names))

    def _logits(self, batch: Any) -> Any:
        """Through `logits_fn`, if that gives logits and suits the step."""
        function = self.logits_fn
        for callback in self._semicp_callbacks():
            function = function or callback.accessors.logits_fn
        if function is not None and self._settings().inputs == "logits":
            if (case := (id(function), self.training)) not in self._suits:
                self._suits[case] = trains_through(function, self, batch)
            if self._suits[case]:
                return logits_in(function(self, batch))
        return self(inputs_of(batch))

    def _fit_of(self, logits: Tensor, labels: Tensor) -> Fit:
        """With no word on further dimensions, the classes are where `cross_entropy` has them."""
        settings = self._settings()
        if logits.ndim > 2 and settings.class_dim is None:
            settings = Settings(class_dim=1, ignore_index=settings.ignore_index)
        return settings.task.fit_of(logits, labels)

    def _settings(self) -> Settings:
        """The callback's or the calibration's, which say how outputs and labels are laid out."""
        for callback in self._semicp_callbacks():
            settings: Settings = callback.settings
            return settings
        return _PLAIN if self.calibration is None else self.calibration.settings

    def _required_calibration(self) -> Calibration:
        if (calibration := self.recorded_calibration) is None:
            raise ValueError(
                "The module has no calibration to predict with. Run `trainer.fit` or "
                "`trainer.validate` with SemiCPCallback, load the callback's `checkpoint_path`, "
                "or pass `calibration=`."
            )
        return calibration

    def _new_prediction(self) -> Prediction:
        """With the module's own functions, or else those of the callback that calibrated it."""
        calibration = self._required_calibration()
        others = [self._lent.accessors, *(c.accessors for c in self._semicp_callbacks())]
        wanted = (forward := forward_of(calibration)) is None or forward.logits_fn
        logits_fns = [self.logits_fn, *(other.logits_fn for other in others if wanted)]
        groups_fns = [self.groups_fn, *(other.groups_fn for other in others)]
        logits_fn, groups_fn = (
            next(filter(None, logits_fns), None),
            next(filter(None, groups_fns), None),
        )
        return Prediction(self, calibration, Accessors(logits_fn, None, groups_fn))

    def _unlabeled_index(self) -> int | None:
        loaders = self.trainer.val_dataloaders
        if isinstance(loaders, Mapping) and "unlabeled" in loaders:
            return list(loaders).index("unlabeled")
        return self.unlabeled_validation_index


class _Unpickled:
    """The callback's functions, which may be lambdas and must not keep a module from pickling."""

    def __init__(self, accessors: Accessors | None = None) -> None:
        self.accessors = accessors or Accessors()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unpickled, ()

    def __deepcopy__(self, memo: object) -> "_Unpickled":
        return self
