"""Running the model over a loader, as it will run when deployed."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.utilities.seed import isolate_rng
from tqdm.auto import tqdm

from lightning_semicp.conformal.layers import call_model, listening
from lightning_semicp.conformal.reader import Batch
from lightning_semicp.training.batches import inputs_of, required_groups, required_labels
from lightning_semicp.training.framework import peers_of, to_device
from lightning_semicp.training.loaders import Source
from lightning_semicp.training.module import SemiCPModule
from lightning_semicp.training.sharding import share_of


class Accessors(NamedTuple):
    """The user's ways into their model and batches; None takes the usual way."""

    logits_fn: Callable[[Any, Any], Any] | None
    labels_fn: Callable[[Any], Any] | None
    groups_fn: Callable[[Any], Any] | None


@dataclass(frozen=True)
class Inference:
    trainer: Trainer
    accessors: Accessors
    grouped: bool  # whether rows need a group, from the batch or else from `layer`
    layer: str | None

    def over(self, source: Source, limit: int | None = None) -> Iterator[Batch]:
        """The model's outputs on this process's share. All processes must call this together."""
        share = share_of(source.loader, peers_of(self.trainer))
        return self._run(source, share, int(self.trainer.fast_dev_run) or limit)  # type: ignore[attr-defined]

    def _run(self, source: Source, share: Iterable[Any], limit: int | None) -> Iterator[Batch]:
        shown = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        batches = islice(share, limit)
        total = limit or _length(share)
        for batch in tqdm(batches, f"SemiCP: {source.role}", total, leave=False, disable=not shown):
            yield self._forward(batch, source)

    def _forward(self, batch: Any, source: Source) -> Batch:
        module, (logits_fn, labels_fn, groups_fn) = self.trainer.lightning_module, self.accessors
        # Groups are read while the batch is on the host, where their names are needed.
        groups = (groups_fn or required_groups)(batch) if self.grouped and not self.layer else None
        batch = to_device(self.trainer, batch, source.validation_index or 0)
        with ExitStack() as stack:
            stack.enter_context(self.trainer.precision_plugin.val_step_context())
            heard = stack.enter_context(listening(module, self.layer))
            if self.layer:  # a compiled graph would skip the new hook
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            outputs = (logits_fn or _usual_logits)(module, batch)
        labels = None if source.role == "unlabeled" else (labels_fn or required_labels)(batch)
        return Batch(outputs, labels, groups, heard[-1] if heard else None, inputs_of(batch))


def _usual_logits(module: LightningModule, batch: Any) -> Any:
    if isinstance(module, SemiCPModule):  # it fits the inputs to its own network
        return module(inputs_of(batch))
    try:
        return call_model(module, inputs_of(batch))
    except Exception as error:
        error.add_note("If `forward` needs more than the batch's inputs, pass `logits_fn`.")
        raise


def _length(loader: Iterable[Any]) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over a stream
        return None


@contextmanager
def evaluating(trainer: Trainer) -> Iterator[None]:
    """Eval mode, without gradients. Afterwards training finds everything as it left it."""
    module, stage = trainer.lightning_module, trainer.state.stage
    modes = {layer: layer.training for layer in module.modules()}
    if trainer.training:  # transfer hooks ask this before they augment
        trainer.validating = True
    module.eval()
    try:
        with isolate_rng(), torch.no_grad():
            yield
    finally:
        trainer.state.stage = stage
        for layer, mode in modes.items():
            layer.training = mode


@contextmanager
def first_process_buffers(trainer: Trainer, restore: bool) -> Iterator[None]:
    """Give all processes rank 0's buffers, which are the ones that a checkpoint holds.

    Under DDP, batch norm statistics differ by each process's last step.
    """
    buffers = list(trainer.lightning_module.buffers()) if trainer.world_size > 1 else []
    own = [buffer.clone() for buffer in buffers]
    for buffer in buffers:
        shared = buffer.clone(memory_format=torch.contiguous_format)
        dist.broadcast(shared, src=0)
        buffer.data.copy_(shared)
    try:
        yield
    finally:
        for buffer, values in zip(buffers, own, strict=True):
            if restore:
                buffer.data.copy_(values)
