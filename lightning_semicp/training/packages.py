"""Importing the two Lightning packages, each of which takes only subclasses of its own Callback."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from lightning_utilities.core import rank_zero


def _callback_classes() -> tuple[type, ...]:
    """Both packages send their messages to whichever was imported last, so that is undone."""
    logger = getattr(rank_zero, "log", None)
    classes = [import_module("pytorch_lightning").Callback]
    logger = logger if logger and "lightning_utilities" not in logger.name else rank_zero.log
    with suppress(Exception):  # it is absent, or broken by its dependencies
        classes.append(import_module("lightning.pytorch").Callback)
    rank_zero.log = logger
    return tuple(classes)


if TYPE_CHECKING:
    from pytorch_lightning import Callback as EitherCallback
else:
    EitherCallback = type("EitherCallback", _callback_classes(), {})

__all__ = ["EitherCallback"]
