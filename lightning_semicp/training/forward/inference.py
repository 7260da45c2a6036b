"""Running the model over a loader, through the Trainer's strategy and hooks."""

import copy
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Trainer
from tqdm.auto import tqdm

from lightning_semicp.compat import uncompiled
from lightning_semicp.conformal.inputs.models import listening
from lightning_semicp.conformal.inputs.reader import Batch
from lightning_semicp.training.data.isolation import isolated_randomness, private
from lightning_semicp.training.data.loaders import Source
from lightning_semicp.training.data.sharing import share_of
from lightning_semicp.training.forward.hooks import around_batch, muted, owners_of
from lightning_semicp.training.forward.logits import Accessors
from lightning_semicp.training.forward.state import ConstantsFinder, restoring_state, share_buffers
from lightning_semicp.training.framework import dev_run_batches, patched
from lightning_semicp.training.replicas import Replicas


class _Ready(NamedTuple):
    batch: Any  # on the device
    groups: Any


class Inference:
    """One pass of the model, which must be set up for validation or testing already.

    Args:
        grouped: Whether rows need a group, from the batch or else from `layer`.
        loaders: All of the run's loaders, which the pass must not disturb.
        hooked: Whether to call the hooks around each batch.
    """

    def __init__(
        self,
        trainer: Trainer,
        accessors: Accessors,
        grouped: bool,
        layer: str | None,
        loaders: list[Any],
        hooked: bool = True,
    ) -> None:
        self.trainer, self.replicas = trainer, Replicas.of(trainer)
        self._accessors, self._grouped, self._layer = accessors, grouped, layer
        self._loaders = loaders
        self._loop = "test" if trainer.testing else "validation"
        self._owners = owners_of(trainer, f"on_{self._loop}_batch_start") if hooked else []
        # As Lightning and the hooks have left them.
        self._modes = (torch.is_inference_mode_enabled(), torch.is_grad_enabled())
        self.constants = ConstantsFinder(trainer.lightning_module)
        self._watching = bool(self.constants.candidates)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The span of the pass, which leaves the model and the generators as it found them."""
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            muted(self.trainer),
            isolated_randomness(self._loaders),
            restoring_state(self.trainer),
        ):
            share_buffers(self.trainer)
            yield

    def over(self, source: Source, limit: int | None = None) -> Iterator[Batch]:
        """The outputs on this process's share, to be read within `processes.together()`."""
        share = share_of(private(source.loader, self._loaders), self.replicas)
        limit = dev_run_batches(self.trainer) or limit
        shown = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        title, total = f"SemiCP: {source.role}", limit or _length(share)
        return self.run(source, _progress(share, limit, title, total, shown))

    def run(self, source: Source, batches: Iterable[Any]) -> Iterator[Batch]:
        """A process that has run out of batches repeats one, for `forward` may communicate."""
        processes, spare = self.replicas.processes, list[Any]()

        def own_batches() -> Iterator[_Ready]:
            for batch in batches:
                if not spare and processes.size > 1:
                    spare.append(copy.deepcopy(batch))
                yield self._transfer(batch, source)

        for index, ready in enumerate(self.replicas.in_step(own_batches())):
            if index == 0 and processes.poll(ready is None)[0]:
                spare[:] = next(filter(None, processes.gather(spare)))
            result = self._step(
                ready or self._transfer(copy.deepcopy(spare[0]), source), source, index
            )
            if ready and self.replicas.reports:
                yield result

    @contextmanager
    def _in_lightnings_modes(self) -> Iterator[None]:
        inference, gradients = self._modes
        with torch.inference_mode(inference), torch.set_grad_enabled(gradients):
            yield

    def _transfer(self, batch: Any, source: Source) -> _Ready:
        # Groups are read while the batch is on the host, where their names are needed.
        groups = self._accessors.groups(batch) if self._grouped and not self._layer else None
        trainer, index = self.trainer, source.validation_index or 0
        with self._in_lightnings_modes():
            batch = trainer.precision_plugin.convert_input(batch)
            batch = trainer.lightning_module._on_before_batch_transfer(batch, index)
            return _Ready(trainer.strategy.batch_to_device(batch, dataloader_idx=index), groups)

    def _step(self, ready: _Ready, source: Source, index: int) -> Batch:
        """Stand in for the module's step, so that the strategy adds its wrappers and precision."""
        trainer, module, name = self.trainer, self.trainer.lightning_module, f"{self._loop}_step"
        outputs = []

        def step(batch: Any, *_: int) -> None:
            outputs.append(self._accessors.logits(module, batch))

        place = (index, source.validation_index) if source.validation_index else (index,)
        with ExitStack() as stack:
            stack.enter_context(self._in_lightnings_modes())
            stack.enter_context(
                around_batch(trainer, self._owners, self._loop, ready.batch, *place)
            )
            stack.enter_context(patched(module, **{name: step}))
            heard = stack.enter_context(listening(module, self._layer))
            if self._layer or self._watching:  # a compiled graph would hide its layers and tensors
                stack.enter_context(uncompiled())
            if self._watching:
                stack.enter_context(self.constants)
            getattr(trainer.strategy, name)(ready.batch, *place)
        self._watching = False
        labels = None if source.role == "unlabeled" else self._accessors.labels(ready.batch)
        features = heard[-1].detach() if heard else None
        return Batch(outputs[0], labels, ready.groups, features, ready.batch)


def _progress(
    share: Iterable[Any], limit: int | None, title: str, total: int | None, shown: bool
) -> Iterator[Any]:
    batches = (batch for batch in islice(share, limit) if batch is not None)
    yield from tqdm(batches, title, total, leave=False, disable=not shown)


def _length(loader: Iterable[Any]) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over a stream
        return None
