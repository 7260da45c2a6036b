"""What the package needs from Lightning beyond its hooks, under either of its import names."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import torch.distributed as dist
from pytorch_lightning import Trainer

from lightning_semicp.conformal.runtime.processes import ProcessGroup


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` by name: `lightning.pytorch` and `pytorch_lightning` share no classes."""
    return any(kind.__name__ in class_names for kind in type(value).__mro__)


def lightning_of(trainer: Trainer, submodule: str) -> Any:
    """A module of the package that `trainer` comes from."""
    home = next(k.__module__ for k in reversed(type(trainer).__mro__) if k.__name__ == "Trainer")
    return import_module(f"{home.removesuffix('.trainer.trainer')}.{submodule}")


def overrides(owner: object, *hooks: str) -> bool:
    """Whether a callback or module has its own version of any of `hooks`."""
    bases = ("Callback.", "LightningModule.", "ModelHooks.", "CheckpointHooks.")
    methods = (getattr(owner, hook) for hook in hooks)
    return any(
        not getattr(method, "__qualname__", "").startswith(bases)
        or "lightning" not in method.__module__
        for method in methods
    )


def callbacks_of(trainer: Trainer) -> list[Any]:
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def processes_of(trainer: Trainer) -> ProcessGroup:
    on_cpu = trainer.world_size == 1 or "gloo" in dist.get_backend()
    device = "cpu" if on_cpu else str(trainer.strategy.root_device)
    return ProcessGroup(trainer.global_rank, trainer.world_size, device)


def dev_run_batches(trainer: Trainer) -> int:
    """The batches of a `fast_dev_run`, which writes no files; 0 in any other run."""
    return int(trainer.fast_dev_run)  # type: ignore[attr-defined]


def logged_step(trainer: Trainer) -> int:
    """The step of the rows that Lightning logs now, or that it logged last in a finished epoch."""
    past_the_batch = trainer.state.fn == "fit" and not trainer.validating
    return max(0, trainer.fit_loop.epoch_loop._batches_that_stepped - past_the_batch)


def validation_loop(trainer: Trainer) -> Any:
    fitting = trainer.state.fn == "fit"
    return trainer.fit_loop.epoch_loop.val_loop if fitting else trainer.validate_loop


@contextmanager
def patched(owner: object, **attributes: Any) -> Iterator[None]:
    """Give one object other attributes for the while."""
    own = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    vars(owner).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            vars(owner).pop(name, None)
        vars(owner).update(own)
