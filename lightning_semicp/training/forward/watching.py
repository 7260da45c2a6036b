"""Learning from Lightning's own validations what the user's hooks do to the model.

A hook cannot be called for its set-up alone, and what it did cannot be undone. So only Lightning
calls start and end hooks, and this compares the model and the batch before and after each.
"""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

from pytorch_lightning import Trainer

from lightning_semicp.training import internals
from lightning_semicp.training.attachments import relaying
from lightning_semicp.training.data.contents import checksum_of, leaves_of
from lightning_semicp.training.forward.snapshots import Part, listeners_of, snapshot
from lightning_semicp.training.framework import Relay, callbacks_of, is_a, overrides, patched

_BYSTANDERS = (
    "BatchSizeFinder",
    "Checkpoint",
    "DeviceStatsMonitor",
    "EarlyStopping",
    "ProgressBar",
    "Relay",
    "SemiCPCallback",
    "ThroughputMonitor",
    "Timer",
)
STARTS = ("start", "epoch_start", "batch_start")
_WATCHED_BATCHES = 4  # of each loader
_BATCH = Part("batch", "", "")


class Change(NamedTuple):
    owner: Any
    hook: str
    part: Part
    before: Any
    after: Any


class Watcher:
    """Watches the validations of one call, or its test.

    Modes and other plain values that start hooks set can be set again for a pass. Tensors cannot,
    so a pass then has to join a validation.

    Attributes:
        preparers: Those whose start hooks have changed tensors, layers or their outputs.
        swappers: Those among them who have changed weights.
        has_seen: Whether there has been a validation, other than the sanity check.
        model_failed: Whether the model raised an error in the latest pass.
        needed: Whether the model has failed in a way that its hooks may prevent.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._module = trainer, trainer.lightning_module
        self.loop = "test" if trainer.state.fn == "test" else "validation"
        self.preparers: list[Any] = []
        self.swappers: list[Any] = []
        self.has_seen = self.model_failed = self.needed = False
        self._turn: tuple[Any, str, dict[Part, Any], Any] | None = None
        self._changes: list[Change] = []  # in the present validation
        self._settings: dict[Part, Any] = {}  # that the latest validation ran with
        self._editors: dict[int, bool] = {}  # by id: whether the end hook undoes the edit
        self._steers: dict[Part, bool] = {}  # by listener: whether it has replaced a value

    def owners(self, *hooks: str) -> list[Any]:
        """The callbacks, and then the module, that have any of `hooks`."""
        names = [f"on_{self.loop}_{hook}" for hook in hooks]
        everyone = (*callbacks_of(self._trainer), self._module)
        return [o for o in everyone if not is_a(o, *_BYSTANDERS) and overrides(o, *names)]

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around Lightning's loop. A relay before each owner ends one turn and begins the next."""
        owners, strategy = self.owners("model_eval", *STARTS), self._trainer.strategy
        callbacks, step = callbacks_of(self._trainer), f"{self.loop}_step"
        relays = {i: self._relay(c) for i, c in enumerate(callbacks) if _among(c, owners)}
        with ExitStack() as self._stack:
            for part in filter(self._is_a_callbacks, listeners_of(self._module)):
                self._overhear(part)
            if owners:
                relays[len(callbacks)] = self._relay(self._module)
                self._stack.enter_context(relaying(self._trainer, relays))
                watched_step = partial(self._step, getattr(strategy, step))
                self._stack.enter_context(patched(strategy, **{step: watched_step}))
                self._begin_turn(self._module, "model_eval")
            yield

    def take_stock(self) -> None:
        """After the last batch. What a hook has reset and the batches have filled is no set-up."""
        self._end_turn()
        self.has_seen |= not self._trainer.sanity_checking
        changes, self._changes, self._settings = self._changes, [], {}
        now = snapshot(self._module) if changes else {}
        for owner, hook, part, before, after in changes:
            lasts, is_setting = now.get(part) == after, part.kind in ("value", "entry")
            if hook == "batch_start":
                undone = part != _BATCH and now.get(part) == before and not lasts
                if undone or not is_setting or part.name == "training" or self.needed:
                    self._editors[id(owner)] = undone or self._editors.get(id(owner), False)
            elif is_setting and lasts:
                self._settings[part] = after
            elif part.kind == "parameter" or (part.kind == "buffer" and lasts):
                self.swappers = _distinct([*self.swappers, owner])
                self.preparers = _distinct([*self.preparers, owner])
            elif self._steers.get(part) or (part.kind in ("tensor", "layer") and lasts):
                self.preparers = _distinct([*self.preparers, owner])

    def is_overheard(self) -> bool:
        """Whether a pass would reach a forward hook of unknown purpose."""
        return bool(listeners_of(self._module).keys() - self._steers.keys())

    @contextmanager
    def as_prepared(self) -> Iterator[None]:
        """With the values that start hooks set, and without the listeners that only gather."""
        silenced = {part: None for part, steers in self._steers.items() if not steers}
        layers = dict(self._module.named_modules())
        with ExitStack() as stack:
            for (kind, path, name), value in (self._settings | silenced).items():
                if path in layers and kind == "value":
                    stack.enter_context(patched(layers[path], **{name: value}))
                elif path in layers and hasattr(layers[path], name[0]):
                    entries = _with_entry(getattr(layers[path], name[0]), name[1], value)
                    stack.enter_context(patched(layers[path], **{name[0]: entries}))
            yield

    @contextmanager
    def around_batch(self, batch: Any, index: int, loader_index: int) -> Iterator[None]:
        """Call the batch hooks that edit; their end hooks only where those undo something."""
        arguments = (batch, index, *internals.loader_argument(self._trainer, loader_index))
        owners = self.owners("batch_start") if self._editors else []
        editors = [owner for owner in owners if id(owner) in self._editors]
        for owner in editors:
            self._call(owner, "batch_start", *arguments)
        yield
        for owner in editors:
            if self._editors[id(owner)]:
                self._call(owner, "batch_end", None, *arguments)

    def _call(self, owner: Any, hook: str, *arguments: Any) -> None:
        leading = () if owner is self._module else (self._trainer, self._module)
        with patched(owner, log=ignore):
            getattr(owner, f"on_{self.loop}_{hook}")(*leading, *arguments)

    def _relay(self, owner: Any) -> Relay:
        def begin(hook: str, trainer: Trainer, module: Any, *arguments: Any) -> None:
            self._begin_turn(owner, hook, *arguments[:2])

        return Relay(**{f"on_{self.loop}_{hook}": partial(begin, hook) for hook in STARTS})

    def _begin_turn(self, owner: Any, hook: str, batch: Any = None, index: int = 0) -> None:
        self._end_turn()
        if index < _WATCHED_BATCHES and overrides(owner, f"on_{self.loop}_{hook}"):
            self._turn = (owner, hook, self._look(batch), batch)

    def _end_turn(self) -> None:
        if self._turn is not None:
            (owner, hook, before, batch), self._turn = self._turn, None
            after = self._look(batch)
            for part in before | after:
                if before.get(part) != after.get(part):
                    self._changes.append(
                        Change(owner, hook, part, before.get(part), after.get(part))
                    )
                    if part.kind == "listener" and part in after:
                        self._overhear(part)

    def _look(self, batch: Any) -> dict[Part, Any]:
        return snapshot(self._module) | {_BATCH: checksum_of(leaves_of(batch))}

    def _step(self, step: Any, *arguments: Any) -> Any:
        self._end_turn()
        return step(*arguments)

    def _hooks_of(self, part: Part) -> Any:
        return getattr(self._module.get_submodule(part.layer), part.name[0])

    def _is_a_callbacks(self, part: Part) -> bool:
        """Whether a listener is a callback's method, or a function that refers to a callback."""
        hook = self._hooks_of(part)[part.name[1]]
        while isinstance(hook, partial):  # another SemiCP callback may be overhearing it
            hook = hook.args[-1] if hook.func is _overheard else hook.func
        held = [cell.cell_contents for cell in getattr(hook, "__closure__", None) or ()]
        return any(is_a(owner, "Callback") for owner in (getattr(hook, "__self__", None), *held))

    def _overhear(self, part: Part) -> None:
        """Find out whether a forward hook only listens, or replaces the layer's value."""
        hooks, key = self._hooks_of(part), part.name[1]
        listener = hooks[key]
        self._steers.setdefault(part, False)
        hooks[key] = partial(_overheard, self._steers, part, listener)
        self._stack.callback(lambda: hooks.update({key: listener} if key in hooks else {}))


def _overheard(steers: dict[Part, bool], part: Part, listener: Any, *arguments: Any) -> Any:
    answer = listener(*arguments)
    steers[part] |= answer is not None
    return answer


def _with_entry(entries: dict[Any, Any], key: Any, value: Any) -> dict[Any, Any]:
    """A copy with that value, or for None without the key."""
    entries = copy.copy(entries)
    entries.pop(key, None)
    entries.update({} if value is None else {key: value})
    return entries


def ignore(*args: Any, **kwargs: Any) -> None:
    return None


def _among(owner: Any, owners: list[Any]) -> bool:
    return any(owner is other for other in owners)


def _distinct(owners: list[Any]) -> list[Any]:
    return list({id(owner): owner for owner in owners}.values())
