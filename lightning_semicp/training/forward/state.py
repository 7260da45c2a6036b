"""The model's state around a pass: the same on all processes, and afterwards as it was."""

import copy
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from lightning_semicp.conformal.weights.checksums import WeightChecksums
from lightning_semicp.training.forward.snapshots import digest, is_ordinary
from lightning_semicp.training.framework import lightning_of, overrides, patched, processes_of

_SMALL = 2**16  # bytes; larger tensors are copied only once something writes to them


def has_weights(trainer: Trainer, checksums: WeightChecksums | None) -> bool:
    """Whether rank 0's module has these weights; others may keep buffers of their own."""
    return checksums is None or processes_of(trainer).first(
        checksums.matches(trainer.lightning_module)
    )


class Backup(TorchFunctionMode):
    """What a forward pass may change: attributes, their containers, and tensors.

    A cache is often a tensor and a number, so it is put back whole or not at all. While this is
    entered as a mode, it notices writes to large tensors. Copies are kept on the host.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._containers: list[tuple[Any, Any]] = []
        self._by_memory: dict[int, list[Tensor]] = {}
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}
        for layer in module.modules():
            # Torch's own wrappers set themselves up in their first call, as lazy layers do.
            if type(layer).__module__.startswith("torch.") or _is_lazy(layer):
                self._note(layer._buffers, depth=0)
            else:
                self._note(vars(layer), depth=2, but=layer._parameters)
            tensors = (*layer.parameters(False), *layer.buffers(False), *vars(layer).values())
            for tensor in filter(is_ordinary, tensors):
                self._by_memory.setdefault(_memory_of(tensor), []).append(tensor)
                if tensor.nbytes <= _SMALL and not isinstance(tensor, nn.Parameter):
                    self.keep(tensor)

    def _note(self, value: object, depth: int, but: object = None) -> None:
        """Keep the contents of a container, and of those within it."""
        if isinstance(value, dict | list | set | deque) and value is not but:
            self._containers.append((value, _contents(value)))
            if depth:
                for part in value.values() if isinstance(value, dict) else value:
                    self._note(part, depth - 1, but)

    def keep(self, tensor: Tensor) -> None:
        if id(tensor) not in self._copies:
            self._copies[id(tensor)] = (tensor, tensor.detach().to("cpu", copy=True))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        in_place = name.startswith(("__i", "__set")) if "__" in name else name.endswith("_")
        if is_ordinary(target := args[0] if in_place and args else kwargs.get("out")):
            for tensor in self._by_memory.get(_memory_of(target), ()):
                self.keep(tensor)
        return func(*args, **kwargs)

    def restore(self) -> None:
        for container, contents in self._containers:
            if _identities(_contents(container)) != _identities(contents):
                container.clear()
                (getattr(container, "extend", None) or container.update)(contents)
        for tensor, values in self._copies.values():
            _overwrite(tensor, values)


@contextmanager
def restoring_state(trainer: Trainer) -> Iterator[Backup]:
    backup = Backup(trainer.lightning_module)
    with ExitStack() as stack:
        stack.callback(backup.restore)
        if hasattr(wrapper := trainer.strategy.model, flag := "require_forward_param_sync"):
            stack.enter_context(patched(wrapper, **{flag: False}))  # DDP's note to its next step
        yield backup


def share_buffers(trainer: Trainer, backup: Backup | None = None) -> None:
    """Give all processes rank 0's buffers, as Lightning does before it evaluates.

    Under DDP, batch norm statistics differ by each process's last step.
    """
    if trainer.world_size == 1:
        return
    module = trainer.lightning_module
    ignored = getattr(module, "_ddp_params_and_buffers_to_ignore", ())
    buffers = [b for name, b in module.named_buffers() if name not in ignored and is_ordinary(b)]
    digests = processes_of(trainer).gather([digest(buffer, whole=True) for buffer in buffers])
    for buffer, *versions in zip(buffers, *digests, strict=True):
        if len(set(versions)) > 1:
            if backup is not None:
                backup.keep(buffer)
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
def as_in_validation(trainer: Trainer, own_modes: bool) -> Iterator[None]:
    """Put the model in eval mode, or with `own_modes` in those that its validation asks for."""
    module = trainer.lightning_module
    stage = lightning_of(trainer, "trainer.states").RunningStage.VALIDATING
    with ExitStack() as stack:
        stack.enter_context(patched(trainer.state, stage=stage))
        stack.enter_context(restoring_modes(module))
        stack.enter_context(torch.no_grad())
        if own_modes:
            module.on_validation_model_eval()
            if overrides(module, "on_validation_model_train"):
                stack.callback(module.on_validation_model_train)
        else:
            for layer in module.modules():  # not `eval()`, in which a layer may merge its weights
                layer.training = False
        yield


@contextmanager
def restoring_modes(module: nn.Module) -> Iterator[None]:
    modes = {layer: layer.training for layer in module.modules()}
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


@contextmanager
def staying_lazy(module: nn.Module) -> Iterator[None]:
    """For the while, copies stand in for the layers that take their shape from their input."""
    with ExitStack() as stack:
        for layer in list(module.modules()):
            for name, child in list(layer.named_children()):
                if _is_lazy(child):
                    stack.callback(setattr, layer, name, child)
                    setattr(layer, name, copy.deepcopy(child))
        yield


def _is_lazy(layer: nn.Module) -> bool:
    return any(map(is_lazy, (*layer.parameters(False), *layer.buffers(False))))


def _memory_of(tensor: Any) -> int:
    return int(tensor.untyped_storage().data_ptr())


def _contents(container: Any) -> Any:
    return dict(container) if isinstance(container, dict) else list(container)


def _identities(contents: Any) -> list[int]:
    return list(
        map(id, [*contents, *contents.values()] if isinstance(contents, dict) else contents)
    )


def _overwrite(tensor: Tensor, values: Tensor) -> None:
    values = values.to(tensor.device)
    with torch.inference_mode(tensor.is_inference()):
        if (tensor.shape, tensor.dtype) != (values.shape, values.dtype):
            tensor.data = values.clone()  # as quantization observers resize theirs
        elif not torch.equal(tensor, values):
            tensor.data.copy_(values)
