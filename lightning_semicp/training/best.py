"""The weights that `weights="best"` stands for."""

from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.training.framework import is_a, peers_of


def best_checkpointer(trainer: Trainer) -> Any:
    """The first ModelCheckpoint that ranks its checkpoints."""
    callbacks: list[Any] = trainer.checkpoint_callbacks
    for callback in callbacks:
        if is_a(callback, "ModelCheckpoint") and callback.monitor and callback.save_top_k:
            return callback
    raise ValueError(
        "`weights='best'` needs a `ModelCheckpoint(monitor=...)` among the Trainer's callbacks. "
        "Add one, or use `weights='last'`."
    )


def load_best_weights(trainer: Trainer) -> None:
    """Load them on every process. Only rank 0 reads the file, which other nodes may not see."""
    peers, checkpoint = peers_of(trainer), {}
    with peers.together():
        if trainer.is_global_zero:
            checkpointer = best_checkpointer(trainer)
            if not checkpointer.best_model_path:
                raise ValueError(
                    f"`weights='best'`, but no checkpoint was saved for {checkpointer.monitor!r}. "
                    "Check that this name is logged."
                )
            # This run wrote the file, and the user's hyperparameters in it may be any objects.
            checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(
                checkpointer.best_model_path, weights_only=False
            )
            checkpoint.pop("optimizer_states", None)
    checkpoint = peers.first(checkpoint)
    module = trainer.lightning_module
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)
