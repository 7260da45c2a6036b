"""What the package needs from Lightning beyond its hooks, under either of its import names."""

from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.conformal.peers import Peers

_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")
_XLA = ("XLAStrategy", "SingleDeviceXLAStrategy")


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` by name: `lightning.pytorch` and `pytorch_lightning` share no classes."""
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


def peers_of(trainer: Trainer) -> Peers:
    return Peers(trainer.global_rank, trainer.world_size)


def is_trial(trainer: Trainer) -> bool:
    """Whether this is a `fast_dev_run`, which writes no files."""
    return bool(trainer.fast_dev_run)  # type: ignore[attr-defined]


def check_strategy(trainer: Trainer) -> None:
    if is_a(trainer.strategy, *_SHARDED, *_XLA):
        raise ValueError(
            f"SemiCPCallback does not support {type(trainer.strategy).__name__}: each process "
            "must be able to run the whole model alone. Train without the callback, then "
            "calibrate the full checkpoint with `trainer.validate` on one device or under 'ddp'."
        )


def validation_loaders(trainer: Trainer) -> Any:
    """What the user gave for validation, before Lightning adds samplers or skips it."""
    # `trainer.val_dataloaders` is unset until the loop runs, and for good if it never does.
    fitting = trainer.state.fn == "fit"
    source = (
        trainer.fit_loop.epoch_loop.val_loop if fitting else trainer.validate_loop
    )._data_source
    loaders = source.dataloader() if source.is_defined() else None
    return getattr(loaders, "iterables", loaders)  # unwraps a CombinedLoader


def allow_no_validation_loader(trainer: Trainer) -> None:
    """Let `trainer.validate(model)` calibrate with the callback's own loaders alone."""
    source = trainer.validate_loop._data_source
    if not source.is_defined():
        source.instance = []


def to_device(trainer: Trainer, batch: Any, loader_index: int) -> Any:
    """Pass `batch` through the precision plugin and the transfer hooks, as validation does."""
    batch = trainer.precision_plugin.convert_input(batch)
    batch = trainer.lightning_module._on_before_batch_transfer(batch, loader_index)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=loader_index)
