"""What tells one run from another, for `semicp compare`."""

from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch.nn.parameter import is_lazy

from lightning_semicp.reporting.hyperparameters import as_text
from lightning_semicp.reporting.report import Report
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.classifier import SetClassifier


def described(report: Report, trainer: Trainer) -> Report:
    try:
        facts = as_text(_facts(trainer))
        return replace(report, hyperparameters=_hyperparameters(trainer), facts=facts)
    except Exception as error:  # no object among them is worth losing the calibration for
        warn(f"The hyperparameters could not be read ({error!r}), so the report has none.")
        return report


def _hyperparameters(trainer: Trainer) -> dict[str, str]:
    """The datamodule's get a prefix where the module has another value under their name."""
    owners = (trainer.lightning_module, trainer.datamodule)  # type: ignore[attr-defined]
    own, of_data = (as_text(getattr(owner, "hparams", {})) for owner in owners)
    return own | {(k if own.get(k, v) == v else f"data.{k}"): v for k, v in of_data.items()}


def _facts(trainer: Trainer) -> dict[str, Any]:
    """What can be seen of a run, whether or not it saves hyperparameters."""
    module = trainer.lightning_module
    facts: dict[str, Any] = {
        "model": module.model if isinstance(module, SetClassifier) else module,
        "parameters": sum(weight.numel() for weight in module.parameters() if not is_lazy(weight)),
        "torch_seed": torch.initial_seed(),
    }
    if trainer.state.fn != "fit":
        return facts
    facts["max_epochs"] = trainer.max_epochs
    if trainer.max_steps >= 0:
        facts["max_steps"] = trainer.max_steps
    if isinstance(module, SetClassifier):
        facts |= {"optimizer": module.optimizer, "scheduler": module.scheduler, "lr": module.lr}
    return {name: value for name, value in facts.items() if value is not None}
