"""A cheap record of a model, which shows whether something has changed it since."""

from collections.abc import Hashable, Iterator, Mapping
from enum import Enum
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from lightning_semicp.training.framework import is_a

_TORCHS_OWN = frozenset(vars(nn.Module()))
_FEW = 256  # entries; a larger dict holds data, not settings
_SAMPLE = 64  # entries of each tensor
_CHUNK = 2**21  # entries that are converted to float at once


class Part(NamedTuple):
    kind: str  # "parameter", "buffer", "tensor", "layer", "value", "entry" or "listener"
    layer: str
    name: Any  # the attribute; for an entry of a dict or a listener, the attribute and the key


def snapshot(module: nn.Module) -> dict[Part, Any]:
    return {
        Part(kind, path, name): digest(value) if isinstance(value, Tensor) else value
        for path, layer in module.named_modules()
        if not isinstance(layer, Metric)
        for kind, name, value in _parts(layer)
    } | listeners_of(module)


def listeners_of(module: nn.Module) -> dict[Part, Any]:
    """The forward hooks that are not torch's own."""
    return {
        Part("listener", path, (hooks, key)): True
        for path, layer in module.named_modules()
        for hooks in ("_forward_pre_hooks", "_forward_hooks")
        for key, hook in getattr(layer, hooks).items()
        if not str(getattr(hook, "__module__", "")).startswith("torch.")
    }


def holdings_of(owner: Any, depth: int = 4) -> list[Hashable]:
    """Digests of the tensors that an object holds, such as a callback's averaged weights."""
    if isinstance(owner, Tensor):
        return [digest(owner)]
    if isinstance(owner, nn.Module) and not is_a(owner, "LightningModule"):
        return [digest(weight) for weight in owner.parameters()]
    if not depth or is_a(owner, "Trainer"):
        return []
    parts = owner if isinstance(owner, dict | list | tuple) else getattr(owner, "__dict__", ())
    parts = parts.values() if isinstance(parts, Mapping) else parts
    return [held for part in parts for held in holdings_of(part, depth - 1)]


def weights_digest(module: nn.Module) -> list[Hashable]:
    """Unlike a snapshot, this reads every weight."""
    return [digest(t, whole=True) for t in (*module.parameters(), *module.buffers())]


def digest(tensor: Any, whole: bool = False) -> Hashable:
    """Some of a tensor's entries, evenly spread; if `whole`, also the sum of them all."""
    tensor = tensor.to_local() if hasattr(tensor, "to_local") else tensor
    if not is_ordinary(tensor):
        return None
    entries = tensor.detach().flatten()
    spread = entries[:: len(entries) // _SAMPLE | 1].cpu()
    sample = bytes(spread.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy())
    if not whole:
        return sample
    return sample, repr(float(sum(part.float().sum() for part in entries.split(_CHUNK))))


def is_ordinary(value: object) -> bool:
    """Whether `value` is a tensor that is neither lazy, sharded, sparse nor quantized."""
    if not isinstance(value, Tensor) or type(value) not in (Tensor, nn.Parameter):
        return False
    unusual = value.is_meta or value.is_quantized or value.is_nested or value.is_complex()
    return value.layout == torch.strided and not unusual


def _parts(layer: nn.Module) -> Iterator[tuple[str, Any, Any]]:
    for name, parameter in layer.named_parameters(recurse=False):
        yield "parameter", name, parameter
    for name, buffer in layer.named_buffers(recurse=False):
        yield "buffer", name, buffer
    for name, child in layer.named_children():
        if not isinstance(child, Metric | MetricCollection):
            yield "layer", name, id(child)
    for name, value in vars(layer).items():
        if isinstance(value, Tensor):
            yield "tensor", name, value
        elif _is_setting(value):
            yield "value", name, value
        elif isinstance(value, dict) and len(value) <= _FEW and name not in _TORCHS_OWN:
            yield from (("tensor", (name, k), v) for k, v in value.items() if isinstance(v, Tensor))
            yield from (("entry", (name, k), v) for k, v in value.items() if _is_setting(v))


def _is_setting(value: object) -> bool:
    return isinstance(value, bool | int | float | str | Enum | FunctionType | MethodType)
