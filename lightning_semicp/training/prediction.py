"""Sets from `trainer.predict`, for SemiCPModule and for any module under `predict_sets=True`."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from lightning_semicp.compat import uncompiled
from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inputs.checker import OutputChecker
from lightning_semicp.conformal.inputs.models import listening
from lightning_semicp.conformal.inspection import forward_of, sets_of
from lightning_semicp.training import attachments, internals
from lightning_semicp.training.forward.logits import Accessors

NO_CALIBRATION = (
    "no calibration for these weights. Pass `ckpt_path=callback.checkpoint_path`, calibrate with "
    "`weights='best'`, or call `trainer.validate` on these weights first."
)


class Prediction:
    """One pass of prediction. Faults in the logits are raised by `close`, so no batch waits."""

    def __init__(
        self, module: LightningModule, calibration: Calibration, accessors: Accessors
    ) -> None:
        self._module, self._calibration, self._accessors = module, calibration, accessors
        self._task, self._scorer = calibration.settings.task, calibration.settings.scorer
        self._checker = OutputChecker("logits", self._scorer.probs)
        if forward := forward_of(calibration):
            forward.impose(module, accessors.logits_fn is not None)

    def step(self, batch: Any) -> dict[str, Tensor]:
        calibration, layer = self._calibration, self._calibration.group_layer
        # A compiled network would hide its layers. A module compiled whole traces this hook too.
        hidden = layer and not internals.is_compiled_whole(self._module)
        with listening(self._module, layer) as heard, uncompiled() if hidden else nullcontext():
            logits = self._logits(batch)
        x, restore = self._task.as_rows(
            "logits", logits, self._scorer.probs, calibration.num_classes
        )
        self._task.answers.checked(x, self._checker)
        groups = self._accessors.groups(batch) if calibration.groups and not layer else None
        index = calibration.group_index(len(x), groups, heard[-1] if heard else None)
        sets, probs = (
            restore(sets_of(calibration, x, index)),
            restore(self._scorer.probabilities(x)),
        )
        axis = self._task.layout.axis("logits", sets.shape)
        return {
            "sets": sets,
            "size": sets.sum(axis),
            "top1": restore(x).argmax(axis),
            "probs": probs,
        }

    def close(self) -> None:
        self._checker.close()

    def _logits(self, batch: Any) -> Any:
        """A `logits_fn` that was written for `(inputs, labels)` also serves for bare inputs."""
        if self._accessors.logits_fn is None or not isinstance(batch, Tensor):
            return self._accessors.logits(self._module, batch)
        with suppress(LookupError, RuntimeError, TypeError, ValueError):
            logits = self._accessors.logits(self._module, batch)
            if len(logits) == len(batch) and (logits.ndim > 1 or self._calibration.num_classes < 3):
                return logits
        return self._accessors.logits(self._module, [batch])


def predict_with(
    trainer: Trainer, accessors: Accessors, find: Callable[[], Calibration | None]
) -> None:
    """Replace the module's `predict_step` for this call, with the calibration that `find` gives."""
    module, started = trainer.lightning_module, list[Prediction]()

    def start(*_: Any) -> None:
        accessors.check(module)
        if (calibration := find()) is None:
            raise ValueError(f"`predict_sets=True`, but there is {NO_CALIBRATION}")
        started.append(Prediction(module, calibration, accessors))

    def step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return started[-1].step(batch)

    attachments.attach(trainer, module, predict_step=step)
    attachments.run_last(trainer, on_predict_epoch_start=start)
    attachments.run_first(trainer, on_predict_epoch_end=lambda *_: started.pop().close())
