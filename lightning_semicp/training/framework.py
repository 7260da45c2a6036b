"""Helpers for Lightning's public side, under either of its import names."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import torch.distributed as dist
from pytorch_lightning import Trainer

from lightning_semicp.conformal.runtime.processes import ProcessGroup
from lightning_semicp.training.packages import EitherCallback


class Relay(EitherCallback):
    """A callback made of functions. A copy of it, as a loader's worker may get, does nothing."""

    def __init__(self, **hooks: Callable[..., None]) -> None:
        vars(self).update(hooks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Relay, ()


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
    methods = (getattr(owner, hook) for hook in hooks if hasattr(owner, hook))
    return any(
        not getattr(method, "__qualname__", "").startswith(bases)
        or "lightning" not in method.__module__
        for method in methods
    )


def callbacks_of(trainer: Trainer) -> list[Any]:
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def set_callbacks(trainer: Trainer, callbacks: list[Any]) -> None:
    """Take a new list, because Lightning may be going through the present one."""
    trainer.callbacks = callbacks  # type: ignore[attr-defined]


def processes_of(trainer: Trainer) -> ProcessGroup:
    on_cpu = trainer.world_size == 1 or "gloo" in dist.get_backend()
    device = "cpu" if on_cpu else str(trainer.strategy.root_device)
    return ProcessGroup(trainer.global_rank, trainer.world_size, device)


def dev_run_batches(trainer: Trainer) -> int:
    """The batches of a `fast_dev_run`, which writes no files; 0 in any other run."""
    return int(trainer.fast_dev_run)  # type: ignore[attr-defined]


@contextmanager
def patched(owner: object, **attributes: Any) -> Iterator[None]:
    """Give one object other attributes for the while. Its copies keep their class's methods."""
    own = {name: vars(owner)[name] for name in attributes if name in vars(owner)}
    for name, value in attributes.items():
        vars(owner)[name] = _StandIn.of(owner, name, value) if callable(value) else value
    try:
        yield
    finally:
        for name in attributes:
            vars(owner).pop(name, None)
        vars(owner).update(own)


class _StandIn(partial[Any]):
    """A function in place of a method, which pickles as that method."""

    _place: tuple[object, str]

    @classmethod
    def of(cls, owner: object, name: str, function: Callable[..., Any]) -> "_StandIn":
        stand_in = cls(function)
        stand_in._place = (owner, name)
        return stand_in

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_call_method, *self._place)


def _call_method(owner: object, name: str, *args: Any, **kwargs: Any) -> Any:
    return getattr(type(owner), name)(owner, *args, **kwargs)
