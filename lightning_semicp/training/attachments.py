"""What the callback adds to a Trainer and its module for the length of one call.

Callbacks run in the user's order, and ours stays where it is listed. But it has to read the
weights before any callback ends validation, and a checkpoint after all have edited it.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

from pytorch_lightning import Trainer

from lightning_semicp.training.framework import (
    Relay,
    callbacks_of,
    overrides,
    patched,
    set_callbacks,
)

_ATTACHED: WeakKeyDictionary[Trainer, ExitStack] = WeakKeyDictionary()
_STEPS = {"validate": "validation_step", "test": "test_step", "predict": "predict_step"}


def attach(trainer: Trainer, owner: object, **methods: Callable[..., Any]) -> None:
    _stack(trainer).enter_context(patched(owner, **methods))


def run_first(trainer: Trainer, **hooks: Callable[..., None]) -> None:
    """Have `hooks` called before those of the user's callbacks."""
    place = next(i for i, c in enumerate(callbacks_of(trainer)) if not isinstance(c, Relay))
    _stack(trainer).enter_context(relaying(trainer, {place: Relay(**hooks)}))


def run_last(trainer: Trainer, **hooks: Callable[..., None]) -> None:
    place = len(callbacks_of(trainer))
    _stack(trainer).enter_context(relaying(trainer, {place: Relay(**hooks)}))


@contextmanager
def relaying(trainer: Trainer, relays: Mapping[int, Relay]) -> Iterator[None]:
    """For the while, each relay comes before the callback that is now at its place."""
    callbacks = list(callbacks_of(trainer))
    for place in sorted(relays, reverse=True):
        callbacks.insert(place, relays[place])
    set_callbacks(trainer, callbacks)
    try:
        yield
    finally:
        ours = {id(relay) for relay in relays.values()}
        set_callbacks(trainer, [c for c in callbacks_of(trainer) if id(c) not in ours])


def on_any_checkpoint(trainer: Trainer, listener: Callable[[dict[str, Any]], None]) -> None:
    """Show `listener` a checkpoint that is loaded, which older Lightning does only in `fit`."""
    own_hook = trainer.lightning_module.on_load_checkpoint

    def hook(checkpoint: dict[str, Any]) -> None:
        listener(checkpoint)
        own_hook(checkpoint)

    attach(trainer, trainer.lightning_module, on_load_checkpoint=hook)


def lend_missing_step(trainer: Trainer, predicts: bool) -> None:
    """Give the module the step without which Lightning would refuse to start."""
    step = _STEPS.get(trainer.state.fn or "")
    wanted = predicts or step != "predict_step"
    if step and wanted and not overrides(trainer.lightning_module, step):
        attach(trainer, trainer.lightning_module, **{step: _empty_step})


def detach_all(trainer: Trainer) -> None:
    _ATTACHED.pop(trainer, ExitStack()).close()


def _empty_step(batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
    return None


def _stack(trainer: Trainer) -> ExitStack:
    return _ATTACHED.setdefault(trainer, ExitStack())
