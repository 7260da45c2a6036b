"""Stopping a pass for SIGTERM or SLURM's requeue signal, on all processes at the same batch.

Lightning's own handlers communicate as they run, which deadlocks a process that is between two of
the pass's collectives. So during a pass a signal is only noted, and acted on once all know of it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pytorch_lightning import Trainer

from lightning_semicp.training import internals
from lightning_semicp.training.framework import is_a, lightning_of, processes_of

_NOTED: set[int] = set()
_URGENT = 1000  # added to a requeue signal, so that it wins a poll over SIGTERM


class Interrupted(BaseException):
    """Unwinds the pass on every process. Its argument is a result of `pending`."""


def pending() -> int:
    """A code for the signal that this process has received; 0 if there is none."""
    return max((s if s == signal.SIGTERM else s + _URGENT for s in set(_NOTED)), default=0)


@contextmanager
def stopping_for_signals(trainer: Trainer, save_weights: Callable[[], object]) -> Iterator[None]:
    """After a signal to any process: leave the block, save, requeue if asked to, and exit."""
    if signal.getsignal(signal.SIGTERM) is _note:  # an outer block will act on them
        yield
        return
    processes = processes_of(trainer)
    with ExitStack() as stack:
        if trainer.received_sigterm:
            _NOTED.add(signal.SIGTERM)
        stack.callback(_NOTED.clear)
        users_handlers = stack.enter_context(internals.signal_handlers(trainer))
        handlers = {n: stack.enter_context(_noting(n)) for n in _stop_signals(trainer)}
        try:
            yield
            (code,) = processes.poll(pending())
        except Interrupted as interruption:
            (code,) = interruption.args
        except Exception as error:  # the signal may have killed the loader's workers
            if not (processes.all_raise(error) and (code := processes.poll(pending())[0])):
                raise
        if not code:
            return
        save_weights()
        number = code % _URGENT
        # For SIGTERM, the handler that the user had before Lightning added its own.
        handler = (users_handlers if code == number else handlers).get(number)
        if callable(handler):
            handler(number, None)
    internals.note_sigterm(trainer)
    raise lightning_of(trainer, "utilities.exceptions").SIGTERMException


def _stop_signals(trainer: Trainer) -> list[int]:
    if threading.current_thread() is not threading.main_thread():
        return []
    cluster = internals.cluster_of(trainer)
    requeues = is_a(cluster, "SLURMEnvironment") and cluster.auto_requeue
    return [signal.SIGTERM, *([cluster.requeue_signal] if requeues else [])]


@contextmanager
def _noting(number: int) -> Iterator[Any]:
    """Only note the signal for the while; gives the handler that this displaces."""
    handler = signal.signal(number, _note)
    try:
        yield handler
    finally:
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _note(number: int, frame: object) -> None:
    _NOTED.add(number)
