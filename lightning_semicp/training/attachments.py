"""What the callback adds to a Trainer and its module for the length of one call.

Callbacks run in the user's order, and ours stays where it is listed. But it has to read the
weights before any callback ends validation, and a checkpoint after all have edited it.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

from pytorch_lightning import Trainer

from lightning_semicp.training.framework import callbacks_of, lightning_of, overrides, patched

_ATTACHED: WeakKeyDictionary[Trainer, ExitStack] = WeakKeyDictionary()
_FIRST = "runs_first"
_STEPS = {"validate": "validation_step", "test": "test_step", "predict": "predict_step"}


def attach(trainer: Trainer, owner: object, **attributes: Any) -> None:
    _stack(trainer).enter_context(patched(owner, **attributes))


def run_first(trainer: Trainer, **hooks: Callable[..., None]) -> None:
    """Have `hooks` called before those of all callbacks."""
    callbacks = callbacks_of(trainer)
    place = sum(hasattr(callback, _FIRST) for callback in callbacks)
    relay = _relay(trainer, hooks)
    setattr(relay, _FIRST, True)
    _set_callbacks(trainer, [*callbacks[:place], relay, *callbacks[place:]])


def run_last(trainer: Trainer, **hooks: Callable[..., None]) -> None:
    _set_callbacks(trainer, [*callbacks_of(trainer), _relay(trainer, hooks)])


def around_validation(
    trainer: Trainer, callback: object, wrapper: Callable[[Callable[[], Any]], Any]
) -> None:
    """Have `trainer.validate` call `wrapper` with its loop, even if it has no loader."""
    loop = trainer.validate_loop
    run_loop = loop.run

    def run() -> Any:  # the tuner runs the loop too, without the callbacks
        if not loop._data_source.is_defined():
            loop._data_source.instance = []
        return wrapper(run_loop) if callback in callbacks_of(trainer) else run_loop()

    attach(trainer, loop, run=run)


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


def _relay(trainer: Trainer, hooks: dict[str, Callable[..., None]]) -> Any:
    relay = lightning_of(trainer, "callbacks").LambdaCallback(**hooks)
    _stack(trainer).callback(
        lambda: _set_callbacks(trainer, [c for c in callbacks_of(trainer) if c is not relay])
    )
    return relay


def _set_callbacks(trainer: Trainer, callbacks: list[Any]) -> None:
    """A new list, because Lightning may be going through the present one."""
    trainer.callbacks = callbacks  # type: ignore[attr-defined]


def _stack(trainer: Trainer) -> ExitStack:
    return _ATTACHED.setdefault(trainer, ExitStack())
