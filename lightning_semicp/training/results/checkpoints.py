"""Writing checkpoints through the Trainer's strategy, and the calibrations inside them."""

import copy
import shutil
import tempfile
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from lightning_semicp.conformal.calibration import Calibration
from lightning_semicp.conformal.inspection import weights_of
from lightning_semicp.conformal.storage.checkpoints import CHECKPOINT_KEY
from lightning_semicp.serving.files import Location, filesystem, locate
from lightning_semicp.serving.messages import warn
from lightning_semicp.training import internals
from lightning_semicp.training.attachments import relaying
from lightning_semicp.training.framework import Relay, processes_of
from lightning_semicp.training.replicas import is_sharded
from lightning_semicp.training.results.folder import remove

StateDict = Mapping[str, Any]


def present_weights(trainer: Trainer, copied: bool) -> StateDict:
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
    weights: StateDict | None = None,
    position: int = 0,
) -> Location | None:
    """Write a checkpoint, with `calibration` and the `weights` that it is for if they are given.

    A failure is only a warning, and gives None.
    """
    processes, path = processes_of(trainer), locate(folder, name)

    def put_calibration(*arguments: Any) -> None:
        if calibration is not None:
            _put_calibration(arguments[-1], calibration, position, leading=True)

    try:
        # In two steps, since `trainer.save_checkpoint` leaves the others waiting if rank 0 fails.
        with processes.together(), torch.inference_mode(False):
            # Put in first, the calibration spares the other hooks a check of the weights.
            with relaying(trainer, {0: Relay(on_save_checkpoint=put_calibration)}):
                checkpoint = internals.checkpoint_of(trainer)
            put_calibration(checkpoint)
            if weights is not None:
                _put_weights(checkpoint, weights)
        with processes.together(), torch.inference_mode(False), internals.writing_at_once(trainer):
            _save(trainer, checkpoint, path)
    except Exception as error:
        if trainer.is_global_zero:
            warn(f"The checkpoint {path} could not be written: {error}")
            with suppress(OSError):
                remove(folder, name)
        return None
    return path


def _save(trainer: Trainer, checkpoint: dict[str, Any], path: Location) -> None:
    """ModelParallelStrategy takes a URL for a local path, so each node uploads what it wrote."""
    if isinstance(path, Path) or not is_sharded(trainer):
        trainer.strategy.save_checkpoint(checkpoint, path)
        return
    local = Path(tempfile.gettempdir(), f"semicp-{processes_of(trainer).first(uuid.uuid4().hex)}")
    system, remote = filesystem(path)
    try:
        trainer.strategy.save_checkpoint(checkpoint, local / "checkpoint")
        processes_of(trainer).poll()  # until all have written
        for file in filter(Path.is_file, local.rglob("*")) if trainer.local_rank == 0 else ():
            target = remote + file.relative_to(local).as_posix().removeprefix("checkpoint")
            system.makedirs(target.rpartition("/")[0], exist_ok=True)
            system.put_file(str(file), target)
    finally:
        if trainer.local_rank == 0:
            shutil.rmtree(local, ignore_errors=True)


def add_calibration(checkpoint: dict[str, Any], calibration: Calibration, position: int) -> None:
    """Put `calibration` into a checkpoint that holds its weights."""
    if f"{CHECKPOINT_KEY}_{position + 1}" in checkpoint:
        return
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


def _put_weights(checkpoint: dict[str, Any], weights: StateDict) -> None:
    """Replace what weight averaging has put there, but add nothing that a hook has removed."""
    for key in {"state_dict", "current_model_state"} & checkpoint.keys():
        checkpoint[key] = state = copy.copy(checkpoint[key])
        state.update({name: weights[name] for name in state.keys() & weights.keys()})
