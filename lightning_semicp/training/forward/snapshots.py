"""A cheap record of a model, which shows whether something has changed it since."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchmetrics import Metric

_SAMPLE = 64  # entries of each tensor
_CHUNK = 2**21  # entries that are converted to float at once


class Part(NamedTuple):
    kind: str  # "parameter", "buffer", "tensor", "mode", "value" or "listener"
    layer: str
    name: Any  # of the attribute; for a listener, which is a forward hook, its dict and its key


def snapshot(module: nn.Module) -> dict[Part, Hashable]:
    return {
        Part(kind, path, name): digest(value) if isinstance(value, Tensor) else value
        for path, layer in module.named_modules()
        if not isinstance(layer, Metric)
        for kind, name, value in _parts(layer)
    }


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
    for name, value in vars(layer).items():
        if isinstance(value, Tensor):
            yield "tensor", name, value
        elif isinstance(value, bool | int | float | str):
            yield "mode" if name == "training" else "value", name, value
    for hooks in ("_forward_pre_hooks", "_forward_hooks"):
        for key, hook in getattr(layer, hooks).items():
            if not str(getattr(hook, "__module__", "")).startswith("torch."):
                yield "listener", (hooks, key), True
