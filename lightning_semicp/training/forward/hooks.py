"""Calling the hooks by which modules and callbacks prepare the model for validation.

Only a `*_start` hook can change what a pass computes. So whoever has one is called, and then gets
the matching `*_end` hooks to undo its changes. Those who merely report on validation are not.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from pytorch_lightning import Trainer

from lightning_semicp.conformal.storage.checksums import WeightChecksums
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.framework import callbacks_of, is_a, lightning_of, overrides, patched

_BYSTANDERS = (
    "BatchSizeFinder",
    "Checkpoint",
    "DeviceStatsMonitor",
    "EarlyStopping",
    "ProgressBar",
    "SemiCPCallback",
    "ThroughputMonitor",
    "Timer",
)
_STARTS = ("on_validation_start", "on_validation_epoch_start")
_ENDS = ("on_validation_epoch_end", "on_validation_end")


def owners_of(trainer: Trainer, *hooks: str) -> list[Any]:
    """The callbacks, and then the module, that have any of `hooks`."""
    owners = (*callbacks_of(trainer), trainer.lightning_module)
    return [o for o in owners if not is_a(o, *_BYSTANDERS) and overrides(o, *hooks)]


def preparers(trainer: Trainer) -> list[Any]:
    """Those who may change the model when validation starts."""
    return owners_of(trainer, *_STARTS)


@contextmanager
def validating(trainer: Trainer, owners: Collection[Any] | None) -> Iterator[None]:
    """Set the model up as the validation loop would, with the hooks of `owners`.

    With None, not even the module's `on_validation_model_eval` is called.
    """
    module = trainer.lightning_module
    stage = lightning_of(trainer, "trainer.states").RunningStage.VALIDATING
    with ExitStack() as stack:
        stack.enter_context(patched(trainer.state, stage=stage))
        stack.enter_context(restoring_modes(module))
        stack.enter_context(torch.no_grad())
        if owners is None:
            module.eval()
        else:
            module.on_validation_model_eval()
            if overrides(module, "on_validation_model_train"):
                stack.callback(module.on_validation_model_train)
        if owners:
            stack.callback(_end, trainer, owners, WeightChecksums.of(module))
            with muted(trainer):
                for hook in _STARTS:
                    _start(trainer, owners, hook)
        yield


@contextmanager
def around_batch(
    trainer: Trainer, owners: Collection[Any], loop: str, *arguments: Any
) -> Iterator[None]:
    """The batch hooks of the "validation" or "test" `loop`, around one forward pass."""
    _start(trainer, owners, f"on_{loop}_batch_start", *arguments)
    yield
    for owner in owners:
        with suppress(Exception):  # it may have counted on what the step returns
            _call(trainer, owner, f"on_{loop}_batch_end", None, *arguments)


@contextmanager
def muted(trainer: Trainer) -> Iterator[None]:
    """Let nothing that the user's code logs, or does to the schedule, reach the run."""
    dummy = lightning_of(trainer, "loggers.logger").DummyLogger
    speakers = [m for m in trainer.lightning_module.modules() if is_a(m, "LightningModule")]
    with ExitStack() as stack:
        for speaker in (*speakers, *callbacks_of(trainer)):
            stack.enter_context(patched(speaker, log=_ignore))
        for config in trainer.lr_scheduler_configs:  # often stepped when validation ends
            stack.enter_context(patched(config.scheduler, step=_ignore))
        loggers = [dummy() for _ in trainer.loggers]
        stack.enter_context(patched(trainer, _loggers=loggers, should_stop=trainer.should_stop))
        yield


def _ignore(*args: Any, **kwargs: Any) -> None:
    return None


def _call(trainer: Trainer, owner: Any, hook: str, *arguments: Any) -> None:
    module = trainer.lightning_module
    getattr(owner, hook)(*(() if owner is module else (trainer, module)), *arguments)


def _start(trainer: Trainer, owners: Collection[Any], hook: str, *arguments: Any) -> None:
    for owner in owners:
        try:
            _call(trainer, owner, hook, *arguments)
        except Exception as error:
            warn(
                f"{type(owner).__name__}.{hook} failed during calibration ({error!r}), which goes "
                "on without it. If it changes the model or its inputs, coverage is unknown."
            )


def _end(trainer: Trainer, owners: Collection[Any], before: WeightChecksums) -> None:
    """No `validation_step` has run, so a hook that sums up its outputs may well fail."""
    failures = []
    with muted(trainer):
        for hook in _ENDS:
            for owner in owners:
                try:
                    _call(trainer, owner, hook)
                except Exception as error:
                    failures.append(f"{type(owner).__name__}.{hook} ({error!r})")
    if failures and not before.matches(trainer.lightning_module):
        warn(
            f"After calibration, {failures[0]} failed, and the module still has the weights that "
            "were swapped in for validation. Let that hook swap them back before it does more."
        )


@contextmanager
def restoring_modes(module: torch.nn.Module) -> Iterator[None]:
    modes = {layer: layer.training for layer in module.modules()}
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode
