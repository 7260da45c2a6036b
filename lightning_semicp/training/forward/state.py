"""The model's state around a pass: the same on all processes, and afterwards as it was."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torchmetrics import Metric

from lightning_semicp.conformal.storage.checksums import WeightChecksums, sketch, unsaved_tensors
from lightning_semicp.training.framework import patched, processes_of

_PLAIN = (type(None), bool, int, float, str, tuple, Tensor)


def has_weights(trainer: Trainer, checksums: WeightChecksums | None) -> bool:
    """Whether rank 0's module has these weights; others may keep buffers of their own."""
    return checksums is None or processes_of(trainer).first(
        checksums.matches(trainer.lightning_module)
    )


def share_buffers(trainer: Trainer) -> None:
    """Give all processes rank 0's buffers, as Lightning does before it evaluates.

    Under DDP, batch norm statistics differ by each process's last step.
    """
    module = trainer.lightning_module
    ignored = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
    for name, buffer in module.named_buffers() if trainer.world_size > 1 else ():
        if name not in ignored and _is_ordinary(buffer):
            with torch.inference_mode(False):
                shared = buffer.detach().clone(memory_format=torch.contiguous_format)
                dist.broadcast(shared, src=0)
            _overwrite(buffer, shared)


@contextmanager
def back_on_device(trainer: Trainer) -> Iterator[None]:
    """Undo, for the while, Lightning's move of the model to the CPU when a run ends."""
    module, home = trainer.lightning_module, trainer.strategy.root_device
    with ExitStack() as stack:
        if module.device != home:
            stack.callback(module.to, module.device)
            module.to(home)
        yield


@contextmanager
def restoring_state(trainer: Trainer) -> Iterator[None]:
    """Afterwards the buffers and metrics, which a forward pass may update, are as they were."""
    layers = list(trainer.lightning_module.modules())
    buffers = [
        (layer, name, buffer, buffer.detach().clone())
        for layer in layers
        for name, buffer in layer.named_buffers(recurse=False, remove_duplicate=False)
        if _is_ordinary(buffer)
    ]
    with ExitStack() as stack:
        for metric in (layer for layer in layers if isinstance(layer, Metric)):
            names = (*metric._defaults, "_update_count", "_computed")
            stack.enter_context(patched(metric, **{n: _copied(vars(metric)[n]) for n in names}))
        if hasattr(wrapper := trainer.strategy.model, flag := "require_forward_param_sync"):
            stack.enter_context(patched(wrapper, **{flag: False}))  # DDP's note to its next step
        try:
            yield
        finally:
            for layer, name, buffer, values in buffers:
                layer._buffers[name] = buffer
                _overwrite(buffer, values)


@contextmanager
def as_never_called(module: nn.Module) -> Iterator[None]:
    """Afterwards lazy layers are still lazy, and attributes that `forward` sets are as before."""
    with ExitStack() as stack:
        for layer in list(module.modules()):
            for name, child in list(layer.named_children()):
                if any(map(is_lazy, (*child.parameters(False), *child.buffers(False)))):
                    stack.callback(setattr, layer, name, child)
                    setattr(layer, name, copy.deepcopy(child))
            if not type(layer).__module__.startswith("torch."):  # wrappers set themselves up
                stack.callback(_reset_attributes, layer, dict(vars(layer)), dict(layer._buffers))
        yield


def _reset_attributes(layer: nn.Module, before: dict[str, Any], buffers: dict[str, Any]) -> None:
    for name, value in list(vars(layer).items()):
        if isinstance(value, _PLAIN):
            del vars(layer)[name]
            vars(layer).update({name: before[name]} if name in before else {})
    for name in list(layer._buffers.keys()):
        if buffers.get(name) is None and name in buffers:
            layer._buffers[name] = None


class ConstantsFinder(TorchFunctionMode):
    """Finds the tensors outside `state_dict()` that a forward pass reads, and does not change."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._module, self.candidates = module, unsaved_tensors(module)
        self._sketches = {name: sketch(tensor) for name, tensor in self.candidates.items()}
        self._read: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") != "__get__":  # asking for a device or shape is no use
            self._read.update(map(id, tree_leaves((args, kwargs))))
        return func(*args, **kwargs or {})

    def names(self) -> set[str]:
        now = unsaved_tensors(self._module)
        return {
            name
            for name, tensor in self.candidates.items()
            if id(tensor) in self._read
            and now.get(name) is tensor
            and sketch(tensor) == self._sketches[name]
        }


def _is_ordinary(buffer: Tensor) -> bool:
    """Neither lazy, sharded nor sparse."""
    return type(buffer) is Tensor and buffer.layout == torch.strided


def _copied(state: Any) -> Any:
    return state.clone() if isinstance(state, Tensor) else copy.copy(state)


def _overwrite(buffer: Tensor, values: Tensor) -> None:
    with torch.inference_mode(buffer.is_inference()):
        if buffer.shape == values.shape:
            buffer.data.copy_(values)
        else:  # as quantization observers resize theirs
            buffer.data = values.clone()
