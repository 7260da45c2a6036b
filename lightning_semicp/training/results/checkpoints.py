"""Writing checkpoints through the Trainer's strategy, and the calibrations inside them."""

import copy
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inspection import weights_of
from lightning_semicp.conformal.storage.checkpoints import CHECKPOINT_KEY
from lightning_semicp.serving.files import Location, locate
from lightning_semicp.serving.messages import warn
from lightning_semicp.training.framework import is_a, patched, processes_of
from lightning_semicp.training.results.folder import remove

State = Mapping[str, Any]


def present_weights(trainer: Trainer, copied: bool) -> State:
    """The `state_dict` as the strategy would save it, which may be sharded or on rank 0 alone."""
    with torch.inference_mode(False):
        state = trainer.strategy.lightning_module_state_dict()
        if copied:
            return {
                name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value
                for name, value in state.items()
            }
    return state


def write_checkpoint(
    trainer: Trainer,
    folder: Location,
    name: str,
    calibration: Calibration | None = None,
    weights: State | None = None,
    position: int = 0,
) -> Location | None:
    """Write a checkpoint, with `calibration` and the `weights` that it is for if they are given.

    A failure is only a warning, and gives None.
    """
    processes, strategy, path = processes_of(trainer), trainer.strategy, locate(folder, name)
    writer: Any = strategy.checkpoint_io
    at_once = patched(strategy, _checkpoint_io=getattr(writer, "checkpoint_io", None))
    try:
        # In two steps, since `trainer.save_checkpoint` leaves the others waiting if rank 0 fails.
        with processes.together(), torch.inference_mode(False):
            checkpoint = trainer._checkpoint_connector.dump_checkpoint(False)
            if weights is not None:
                _put_weights(checkpoint, weights)
            if calibration is not None:
                _put_calibration(checkpoint, calibration, position, leading=True)
        with (
            processes.together(),
            torch.inference_mode(False),
            at_once if is_a(writer, "AsyncCheckpointIO") else nullcontext(),
        ):
            strategy.save_checkpoint(checkpoint, path)
    except Exception as error:
        if trainer.is_global_zero:
            warn(f"The checkpoint {path} could not be written: {error}")
            with suppress(OSError):
                remove(folder, name)
        return None
    return path


def add_calibration(checkpoint: dict[str, Any], calibration: Calibration, position: int) -> None:
    """Put `calibration` into a checkpoint that holds its weights."""
    if (weights := weights_of(calibration)) and weights.matches_state(checkpoint["state_dict"]):
        _put_calibration(checkpoint, calibration, position, leading=position == 0)


def calibrations_in(checkpoint: Mapping[str, Any]) -> list[str]:
    keys = sorted(key for key in checkpoint if str(key).startswith(CHECKPOINT_KEY))
    return list(dict.fromkeys(checkpoint[key] for key in keys))


def _put_calibration(
    checkpoint: dict[str, Any], calibration: Calibration, position: int, leading: bool
) -> None:
    checkpoint[f"{CHECKPOINT_KEY}_{position + 1}"] = text = calibration.to_json()
    if leading:
        checkpoint[CHECKPOINT_KEY] = text


def _put_weights(checkpoint: dict[str, Any], weights: State) -> None:
    """Replace what weight averaging has put there, but add nothing that a hook has removed."""
    for key in {"state_dict", "current_model_state"} & checkpoint.keys():
        checkpoint[key] = state = copy.copy(checkpoint[key])
        state.update({name: weights[name] for name in state.keys() & weights.keys()})
