"""Learning from Lightning's own validations what the user's hooks do to the model.

A hook cannot be called for its set-up alone, and what it did cannot be undone. So only Lightning
calls start and end hooks, and this compares the model and the batch before and after each.
"""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

from pytorch_lightning import Trainer

from lightning_semicp.training import internals
from lightning_semicp.training.attachments import relaying
from lightning_semicp.training.data.copies import checksum_of, leaves_of
from lightning_semicp.training.forward.snapshots import Part, snapshot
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
    before: Hashable
    after: Hashable


class Watcher:
    """Watches the validations of one call, or its test.

    Attributes:
        preparers: Those whose start hooks have changed the weights, the modes or a switch.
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
        self._changes: list[Change] = []  # in the present validation
        self._lasting: list[Change] = []  # those that its batches left as they were
        self._batch_changes: dict[tuple[int, str], Change] = {}  # by owner and kind, ever
        self._undone: set[int] = set()  # owners whose batch hooks change the model and back
        self._steering: set[Part] = set()  # listeners that have replaced a layer's input or output
        self._turn: tuple[Any, str, dict[Part, Hashable], Any] | None = None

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
            if owners:
                relays[len(callbacks)] = self._relay(self._module)
                self._stack.enter_context(relaying(self._trainer, relays))
                watched_step = partial(self._step, getattr(strategy, step))
                self._stack.enter_context(patched(strategy, **{step: watched_step}))
                self._begin_turn(self._module, "model_eval")
            yield
        # A plain value that is set for validation and then set back is a switch, like a mode.
        values = [change for change in self._lasting if change.part.kind == "value"]
        now = snapshot(self._module) if values else {}
        self.preparers += [c.owner for c in values if now.get(c.part) == c.before]
        self._changes, self._lasting = [], []

    def take_stock(self) -> None:
        """After the last batch. What a hook has reset and the batches have filled is no set-up."""
        self._end_turn()
        self.has_seen |= not self._trainer.sanity_checking
        now = snapshot(self._module) if self._changes else {}
        for change in self._changes:
            owner, hook, (kind, *_), _, after = change
            lasts = now.get(change.part) == after
            if hook == "batch_start":
                self._batch_changes[id(owner), kind] = change
                if kind in ("parameter", "mode") and not lasts:
                    self._undone.add(id(owner))
            elif (lasts or kind == "parameter") and (hook, kind) != ("model_eval", "mode"):
                self._lasting.append(change)
                if kind not in ("value", "listener") or change.part in self._steering:
                    self.preparers.append(owner)
                if kind in ("parameter", "buffer"):
                    self.swappers.append(owner)
        self.preparers, self.swappers = _distinct(self.preparers), _distinct(self.swappers)

    def is_overheard(self) -> bool:
        """Whether a pass would reach a forward hook that was there before this validation."""
        own = {change.part for change in self._changes}
        layers = self._module.modules()
        hooked = any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers)
        return hooked and any(p.kind == "listener" and p not in own for p in snapshot(self._module))

    def is_prepared(self) -> bool:
        """Whether a pass must come before the end hooks, which may undo what it needs."""
        return self.needed or bool(self.preparers)

    @contextmanager
    def as_prepared(self) -> Iterator[None]:
        """With the values that start hooks set, and without the listeners that they added."""
        with ExitStack() as stack:
            for _, _, part, _, value in self._lasting:
                if part.kind == "value":
                    layer = self._module.get_submodule(part.layer)
                    stack.enter_context(patched(layer, **{part.name: value}))
                elif part.kind == "listener" and part not in self._steering:
                    layer, (hooks, key) = self._module.get_submodule(part.layer), part.name
                    others = getattr(layer, hooks).copy()
                    others.pop(key, None)
                    stack.enter_context(patched(layer, **{hooks: others}))
            yield

    def editors(self) -> list[Any]:
        """Those whose batch hook has changed the batch, or what the model makes of it."""
        kinds = ["batch", "parameter", "buffer", "tensor", "mode", *(["value"] * self.needed)]
        owners = self.owners("batch_start")
        return [o for o in owners if any((id(o), kind) in self._batch_changes for kind in kinds)]

    @contextmanager
    def around_batch(self, batch: Any, index: int, loader_index: int) -> Iterator[None]:
        """Call the batch hooks of the `editors`; the end hook only where it undoes something."""
        arguments = (batch, index, *internals.loader_argument(self._trainer, loader_index))
        editors = self.editors() if self._batch_changes else []
        for owner in editors:
            self._call(owner, "batch_start", *arguments)
        yield
        for owner in editors:
            if id(owner) in self._undone:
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

    def _look(self, batch: Any) -> dict[Part, Hashable]:
        return snapshot(self._module) | {_BATCH: checksum_of(leaves_of(batch))}

    def _step(self, step: Any, *arguments: Any) -> Any:
        self._end_turn()
        return step(*arguments)

    def _overhear(self, part: Part) -> None:
        """Find out whether a new forward hook only listens, or replaces the layer's value."""
        name, key = part.name
        hooks = getattr(self._module.get_submodule(part.layer), name)
        listener = hooks[key]

        def overheard(*arguments: Any) -> Any:
            if (answer := listener(*arguments)) is not None:
                self._steering.add(part)
            return answer

        hooks[key] = overheard
        self._stack.callback(lambda: hooks.update({key: listener} if key in hooks else {}))


def ignore(*args: Any, **kwargs: Any) -> None:
    return None


def _among(owner: Any, owners: list[Any]) -> bool:
    return any(owner is other for other in owners)


def _distinct(owners: list[Any]) -> list[Any]:
    return list({id(owner): owner for owner in owners}.values())
