"""From a batch to logits, in the one way that calibration, testing and prediction share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pytorch_lightning import LightningModule

from lightning_semicp.conformal.inputs.models import call_model, describe, logits_in
from lightning_semicp.conformal.runtime.processes import reworded
from lightning_semicp.training.data.batches import inputs_of, required_groups, required_labels
from lightning_semicp.training.framework import is_a, overrides


class Accessors(NamedTuple):
    """The user's ways into their model and batches; None takes the usual way."""

    logits_fn: Callable[[Any, Any], Any] | None = None
    labels_fn: Callable[[Any], Any] | None = None
    groups_fn: Callable[[Any], Any] | None = None

    def logits(self, module: LightningModule, batch: Any) -> Any:
        if self.logits_fn is not None:
            return logits_in(self.logits_fn(module, batch))
        inputs = inputs_of(batch)
        try:
            # SemiCPModule fits the inputs to its own network.
            output = module(inputs) if is_a(module, "SetClassifier") else call_model(module, inputs)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            hint = (
                f"\n`forward` was called with the inputs of a batch of {describe(batch)}. If "
                "it needs them in another form, pass `logits_fn=lambda module, batch: ...`."
            )
            raise reworded(error, after=hint) from error
        return logits_in(output)

    def labels(self, batch: Any) -> Any:
        return (self.labels_fn or required_labels)(batch)

    def groups(self, batch: Any) -> Any:
        return (self.groups_fn or required_groups)(batch)

    def check(self, module: LightningModule) -> None:
        if self.logits_fn is None and not overrides(module, "forward"):
            raise TypeError(
                f"{type(module).__name__} has no `forward` to give logits. Define one, or pass "
                "`logits_fn=lambda module, batch: ...` to the callback."
            )
